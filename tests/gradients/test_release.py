"""A program written against a release's PyTorch or JAX module keeps working."""

import json
import zipfile

import pytest

from ..release.second_survey import FRAMEWORKS, framework_signatures
from ..release.test_release import SECOND_RELEASES, assert_signatures


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("path", SECOND_RELEASES, ids=lambda path: path.stem)
def test_every_call_that_was_valid_still_is(path, framework):
    with zipfile.ZipFile(path) as release:
        old = json.loads(release.read(f"{framework}.json"))
    assert_signatures(framework_signatures(framework), old)
