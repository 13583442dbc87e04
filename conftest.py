"""How the examples in the docstrings are run."""

import pytest

# The examples of these modules each run a whole workflow.
SLOW_EXAMPLES = (
    "torchkura.brain.fit",
    "torchkura.brain.scan",
    "torchkura.ensemble.results",
    "torchkura.ensemble.runner",
)


def pytest_collection_modifyitems(items):
    for item in items:
        if isinstance(item, pytest.DoctestItem) and item.name.startswith(SLOW_EXAMPLES):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def examples_write_to_a_folder_of_their_own(request):
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
