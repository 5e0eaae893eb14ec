"""Prints every timing beside its target. Name some groups to run only those."""

import sys

from . import (
    choice,
    cores,
    deconvolution,
    devices,
    fields,
    filters,
    general,
    machine,
    modelling,
    processes,
    reading,
    recorded,
    solving,
    training,
)

GROUPS = [
    solving.defaults,
    solving.one_core,
    recorded.recorded_against_peers,
    recorded.recorded_against_easy,
    recorded.readme_against_release,
    recorded.against_release,
    recorded.native_against_numba,
    machine.kernel,
    solving.scalar,
    solving.scalar_one_shot,
    solving.predictors,
    solving.growth,
    solving.iterative,
    solving.small,
    solving.batches,
    choice.defaults_on_a_grid,
    choice.routes,
    cores.critical_path,
    cores.second_thread,
    cores.default_workers,
    machine.scale,
    machine.start_up,
    machine.interruption,
    modelling.likelihood,
    modelling.recordings,
    modelling.outside_inputs,
    modelling.memory_map,
    modelling.using_a_model,
    modelling.awkward,
    filters.filters,
    filters.filter_memory,
    modelling.causality,
    reading.tables,
    reading.wide_tables,
    training.gradients,
    training.fixed_covariance,
    training.repeated,
    training.missing,
    devices.on_a_device,
    processes.short_memory,
    processes.long_memory,
    processes.against_celerite,
    processes.gaps_and_error_bars,
    processes.error_bars_in_jax,
    fields.fields,
    fields.large_fields,
    general.general_systems,
    general.bands_and_triangles,
    deconvolution.causal_least_squares,
    general.families,
    solving.specialists,
]

if __name__ == "__main__":
    by_name = {group.__name__: group for group in GROUPS}
    if unknown := set(sys.argv[1:]) - set(by_name):
        sys.exit(f"no group {', '.join(unknown)}; choose from {', '.join(by_name)}")
    missed = 0
    for name in sys.argv[1:] or by_name:
        print(f"\n### {by_name[name].__doc__}\n")
        print("| Work | Measured | Figure | Target |\n|---|---|---|---|")
        for row in by_name[name]():
            print(row, flush=True)
            missed += row.missed
    print(f"\n{missed} targets missed")
