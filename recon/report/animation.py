"""An animated picture of the beating heart."""

import io
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from recon.io import nifti
from recon.report.planes import PlaneCine, cut_cines, to_bytes, white_level
from recon.report.run_folder import RecordedHeart, blaming, read_record


def write_heart_gif(path: str | Path, image: str | Path | None = None, height: int = 288) -> Path:
    """Write the heartbeat at end-expiration, in three planes and at its true speed, as a looping GIF.

    Parameters
    ----------
    path
        The GIF to write.
    image
        A run's NIfTI; by default the ``image.nii.gz`` beside ``path``.
    height
        In pixels.
    """
    path = Path(path)
    source = Path(image or path.with_name("image.nii.gz"))
    frames, aim = nifti.read_image(source), None
    if source.with_name("run.json").exists():
        with blaming(source.with_name("run.json")):
            aim = RecordedHeart.from_record(read_record(source.parent), frames.geometry).centre
    path.write_bytes(heart_gif(frames, aim, height))
    return path


def heart_gif(frames: nifti.Image, aim: np.ndarray | None, height: int) -> bytes:
    """The GIF's content. Its planes meet at the RAS point ``aim``, or else where the image beats most."""
    cines = cut_cines(frames, 1, aim)
    white, zoom = white_level(cines), height / max(cine.pixels.shape[2] for cine in cines)
    pictures = [
        Image.fromarray(np.hstack([_panel(cine, cardiac, white, zoom, height) for cine in cines]))
        for cardiac in range(frames.shape[0])
    ]
    return looping_gif(pictures, frames.cardiac_bin_s)


def looping_gif(pictures: list[Image.Image], cardiac_bin_s: float) -> bytes:
    # GIF counts in hundredths of a second, and browsers slow down anything under two.
    milliseconds = max(10 * round(100 * cardiac_bin_s), 20) if 0 < cardiac_bin_s < 1 else 80
    buffer = io.BytesIO()
    pictures[0].save(buffer, "GIF", save_all=True, append_images=pictures[1:], duration=milliseconds, loop=0)
    return buffer.getvalue()


def _panel(cine: PlaneCine, cardiac: int, white: float, zoom: float, height: int) -> np.ndarray:
    plane = Image.fromarray(cine.pixels[cardiac, 0])
    plane = plane.resize((round(zoom * plane.width), round(zoom * plane.height)), Image.Resampling.BICUBIC)
    panel = Image.new("L", (plane.width, height))
    panel.paste(Image.fromarray(to_bytes(np.asarray(plane), white)), (0, (height - plane.height) // 2))
    draw, font = ImageDraw.Draw(panel), ImageFont.load_default(max(height // 24, 9))
    draw.text((6, 4), cine.name, 200, font)
    draw.text((panel.width / 2, 4), cine.top, 200, font, "ma")
    draw.text((4, height / 2), cine.left, 200, font, "lm")
    return np.asarray(panel) & 0xFC  # 64 greys look the same, and compress far better
