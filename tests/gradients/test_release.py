"""A program written against a release's PyTorch or JAX module keeps working."""

import json
import pickle
import zipfile

import jax
import numpy as np
import pytest
import torch

import blocktoeplitz as bt

from ..matrices import assert_close
from ..release.record import CASES, from_json
from ..release.second_survey import FRAMEWORKS, framework_signatures
from ..release.test_release import SECOND_RELEASES, THIRD_RELEASES, assert_signatures


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("path", SECOND_RELEASES, ids=lambda path: path.stem)
def test_every_call_that_was_valid_still_is(path, framework):
    with zipfile.ZipFile(path) as release:
        old = json.loads(release.read(f"{framework}.json"))
    assert_signatures(framework_signatures(framework), old)


@pytest.mark.parametrize(("framework", "bits"), [("torch", 64), ("jax", 64), ("jax", 32)])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("path", THIRD_RELEASES, ids=lambda path: path.stem)
def test_a_pickled_factorization(path, case, framework, bits, request):
    if bits == 64:
        request.getfixturevalue("double")
    tolerance = 1e-12 if bits == 64 else 1e-5
    with zipfile.ZipFile(path) as release:
        given = from_json(release.read(f"{case}/inputs.json"))
        opened = pickle.loads(release.read(f"{case}/third/{framework}.pickle"))
    dense = bt.BlockToeplitz(given["blocks"]).to_dense() + 0.25 * np.eye(len(given["b"]))
    b = (torch if framework == "torch" else jax.numpy).asarray(given["b"])
    assert_close(np.asarray(opened.solve(b)), np.linalg.solve(dense, given["b"]), tolerance)
    assert_close(np.asarray(opened.logdet), np.linalg.slogdet(dense)[1], tolerance)
