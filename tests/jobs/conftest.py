from tests.workflows.run.conftest import make_run, outlined_once
from tests.workflows.run.test_measuring import folder

__all__ = ["folder", "make_run", "outlined_once"]
