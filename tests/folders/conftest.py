from tests.export.test_measuring import folder
from tests.report.conftest import make_run

__all__ = ["folder", "make_run"]
