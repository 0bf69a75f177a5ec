from .frames import simulate_frames as simulate_frames
from .free_running import simulate_scan as simulate_scan
from .settings import FrameSettings as FrameSettings
from .settings import SimulationSettings as SimulationSettings
