"""Both operators against SciPy's own for a dense matrix, whatever shapes this SciPy takes."""

import pickle
from contextlib import suppress

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import blocktoeplitz as bt

from ..matrices import assert_close, dense, easy, noise

USES = {
    **{name: lambda a, x, name=name: getattr(a, name)(x) for name in ("matvec", "rmatvec", "dot")},
    **{name: lambda a, x, name=name: getattr(a, name)(x) for name in ("matmat", "rmatmat")},
    "left": lambda a, x: x @ a,
    "transpose": lambda a, x: a.T @ x,
    "transposed matvec": lambda a, x: a.T.matvec(x),
    "adjoint": lambda a, x: a.H.rmatvec(x),
    "algebra": lambda a, x: (2j * a + a**2 - a @ a.T).matvec(x),
    "pickled": lambda a, x: pickle.loads(pickle.dumps(a)).dot(x),
}


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("use", USES.values(), ids=USES)
@pytest.mark.parametrize(("m", "n"), [(2, 3), (1, 1)])
def test_every_method_and_shape(use, m, n, dtype):
    f, size, rng = bt.factor(easy(m, n, dtype)), m * n, np.random.default_rng(0)
    r = dense(f.matrix.blocks)
    shapes = [(size,), (size, 1), (size, size), (size, 0), (0, size), (4, size), (size, 4)]
    shapes += [(size, size, size), (3, size, 2), (2, 3, size), (3, 2, size, 1), (0, size, 2), (7,)]
    inputs = [noise(rng, shape, complex) for shape in shapes]
    compared = 0
    for ours, matrix in ((f.matrix, r), (f.inverse_operator(), np.linalg.inv(r))):
        assert_close(ours.matmat(scipy.sparse.csr_array(inputs[2])), matrix @ inputs[2])
        for x in inputs:
            try:
                expected = use(aslinearoperator(matrix), x)
            except ValueError:
                with pytest.raises(ValueError):
                    use(ours, x)
            else:
                assert_close(np.asarray(found := use(ours, x)), np.asarray(expected))
                assert type(found) is type(expected)
                compared += 1
                if x is inputs[1] or x is inputs[2]:
                    # Against the plain array, since SciPy 1.18's matvec garbles a numpy.matrix.
                    assert_close(np.asarray(found := use(ours, np.asmatrix(x))), expected)
                    with suppress(ValueError):
                        assert type(found) is type(use(aslinearoperator(matrix), np.asmatrix(x)))
    assert compared >= 4


def test_an_array_that_is_masked_once_read(tmp_path):
    netcdf = pytest.importorskip("netCDF4")
    f = bt.factor([4, 2, 1])
    model, law = bt.VARModel([0.5], 1), bt.StationaryGaussian(f)
    with netcdf.Dataset(tmp_path / "x.nc", "w") as file:
        file.createDimension("t", 3)
        whole, holed = (file.createVariable(name, "f8", ("t",)) for name in "ab")
        whole[:], holed[:2] = [4, 2, 1], [4, 2]
        assert_close(bt.solve(whole, whole), [1, 0, 0])
        uses = [bt.factor, bt.logdet, f.solve, f.whiten, f.extend, f.matrix.dot, model.residuals]
        uses += [law.logpdf, lambda x: law.logpdf([x[:].data[:, None], x[:][:, None]])]
        uses += [lambda x: f.matrix.__rmul__([x, x]), lambda x: bt.autocovariance(x, 1)]
        for use in [*uses, lambda x: bt.VARModel(x, 1), lambda x: f.solve([x, x, x])]:
            with pytest.raises(ValueError, match="masked"):
                use(holed)
