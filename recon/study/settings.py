"""What can be chosen about a study."""

from dataclasses import dataclass, field

from recon.errors import ReconError
from recon.settings import RunSettings
from recon.simulation import FrameSettings


@dataclass
class Design:
    """The subjects and the two protocols.

    Attributes
    ----------
    subjects
        Built-in subjects. The anatomy in the simulation's settings, if there is one, is a further subject.
    tolerance
        The first protocol stops once an iteration changes the relative error by less than this. A scan has no
        truth, so there it is the relative change of the image.
    max_iterations
        Where the first protocol gives up.
    equal_iterations
        What every solver runs in the second protocol.
    """

    subjects: list[int] = field(default_factory=lambda: [1, 2, 3, 4, 5])
    tolerance: float = 1e-3
    max_iterations: int = 100
    equal_iterations: int = 10

    def __post_init__(self) -> None:
        if not self.tolerance > 0 or min(self.max_iterations, self.equal_iterations) < 1:
            raise ReconError("study.tolerance and the study's iteration counts must be above zero.")
        if len(set(self.subjects)) < len(self.subjects):
            raise ReconError(f"study.subjects={self.subjects} names a subject twice. Name each once.")


@dataclass
class StudySettings(RunSettings):
    """A run's settings, of whose solver only rho and the gradient count, and the study's own."""

    study: Design = field(default_factory=Design)
    simulation: FrameSettings = field(default_factory=FrameSettings)
