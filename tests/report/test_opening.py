import base64
import io
import re

import numpy as np
import PIL.Image
import pytest

from recon.errors import ReconError
from recon.io.nifti import Image, write_image
from recon.io.scan.geometry import Geometry
from recon.workflows.run.opening import StoredImage, open_run

VALUES = np.random.default_rng(0).random((5, 2, 6, 7, 8), "f4")
GEOMETRY = Geometry((6, 7, 8), (24, 28, 32))


@pytest.fixture
def run(make_run):
    folder = make_run(warnings=["<b>A coil is dead."], alarms=["Wrong units."])
    write_image(folder / "image.nii.gz", lambda c, r: VALUES[c, r], (5, 2), GEOMETRY, 0.05)
    return open_run(folder)


def test_the_image_behaves_as_its_array(run):
    assert run.image.shape == VALUES.shape
    for index in np.s_[
        ..., 3, (-1, 1), ::-2, (..., 2), (1, ..., slice(1, 4)), (0, 1, 2, 3, 4), 9:, None, [3, 1]
    ]:
        np.testing.assert_array_equal(run.image[index], VALUES[index], strict=True)
    np.testing.assert_array_equal(abs(1 - run.image), 1 - VALUES)
    assert run.image.max() == np.max(run.image) == VALUES.max()
    np.testing.assert_allclose(run.geometry.affine, GEOMETRY.affine)
    with pytest.raises(IndexError):
        run.image[5]
    with pytest.raises(TypeError, match="read-only"):
        run.image *= 2


def test_only_the_frames_asked_for_are_read_and_in_the_order_of_the_file():
    read = []
    image = StoredImage(Image(GEOMETRY, (5, 2), 0.05, lambda c, r: read.append((c, r)) or VALUES[c, r]))
    assert "(5, 2, 6, 7, 8)" in repr(image)
    image[3:1:-1, :, 0]
    assert read == [(2, 0), (3, 0), (2, 1), (3, 1)]


def test_a_run_shows_itself(run):
    assert repr(run).endswith("6x7x8, 5 cardiac x 2 respiratory, converged)")
    page = run._repr_html_()
    assert page.index("Wrong units.") < page.index("&lt;b&gt;A coil is dead.")
    gif = base64.b64decode(re.search('base64,(.*?)"', page)[1])
    assert PIL.Image.open(io.BytesIO(gif)).n_frames == 5


def test_a_folder_without_a_run_is_refused(tmp_path):
    with pytest.raises(ReconError, match="finished run"):
        open_run(tmp_path)
