"""An animated picture of the beating heart."""

import io
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from recon.evaluation.views import title_of
from recon.io import nifti
from recon.report.planes import PlaneCine, cut_cines, edge_letter, to_bytes, white_level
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


def view_cine(view: str, image: nifti.Image) -> PlaneCine:
    """One of the heart's stored views."""
    pixels = np.array([[image.frame(cardiac, 0)[:, ::-1, 0].T] for cardiac in range(image.shape[0])])
    right, up = image.geometry.affine.T[:2, :3]
    return PlaneCine(title_of(view), pixels, float(np.linalg.norm(up)), edge_letter(-right), edge_letter(up))


def movie_gif(cines: list[PlaneCine], cardiac_bin_s: float, remark: str = "", height: int = 480) -> bytes:
    """Planes of one pixel size side by side, over a scale bar, the heart's rate and a ``remark``."""
    white, zoom = white_level(cines), height / max(cine.pixels.shape[2] for cine in cines)
    count, pixel_mm = len(cines[0].pixels), cines[0].pixel_mm / zoom
    bar_mm = max((mm for mm in (2, 5, 10, 20, 50, 100) if mm < height * pixel_mm / 3), default=1)
    rate = f"{60 / (count * cardiac_bin_s):.0f} bpm" if 0 < cardiac_bin_s < 1 else "rate not known"
    end, pictures = 10 + round(bar_mm / pixel_mm), []
    for cardiac in range(count):
        panels = np.hstack([_panel(cine, cardiac, white, zoom, height) for cine in cines])
        draw = ImageDraw.Draw(picture := Image.fromarray(np.pad(panels, [(0, 32), (0, 0)])))
        draw.rectangle((10, height + 14, end - 1, height + 18), 255)
        words = f"{bar_mm} mm      {rate}      {remark}"
        draw.text((end + 8, height + 16), words, 200, ImageFont.load_default(18), "lm")
        pictures.append(picture)
    return looping_gif(pictures, cardiac_bin_s)


def looping_gif(pictures: list[Image.Image], cardiac_bin_s: float) -> bytes:
    # GIF counts in hundredths of a second, and browsers slow down anything under two. So the frames' starts
    # are rounded and not their lengths, and a fast beat leaves some frames out.
    hundredths = max(round(len(pictures) * (100 * cardiac_bin_s if 0 < cardiac_bin_s < 1 else 8)), 2)
    count = min(len(pictures), hundredths // 2)
    first, *others = (pictures[each * len(pictures) // count] for each in range(count))
    lengths = (10 * np.diff(np.arange(count + 1) * hundredths // count)).tolist()
    buffer = io.BytesIO()
    first.save(
        buffer, "GIF", save_all=True, append_images=others, duration=lengths if others else lengths[0], loop=0
    )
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
