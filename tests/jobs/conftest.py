from tests.report.conftest import make_run
from tests.workflows.run.test_measuring import folder

__all__ = ["folder", "make_run"]
