import numpy as np
import pytest
import torch
from PIL import Image
from torch.testing import assert_close

from tests.helpers import imu_text
from tests.test_cli import _work_in, fit  # noqa: F401
from tests.test_read_points import TABLES, N, Q, R
from torch_ksd.lightning import PoseImageDataModule, PoseTableDataModule

pytestmark = pytest.mark.filterwarnings("ignore:LightningCLI's args parameter")
FEATURES = ["acc_x", "acc_y", "acc_z"]


def test_features_stay_beside_their_labels_when_rows_are_skipped(tmp_path):
    (tmp_path / "t.csv").write_text(imu_text(50))
    with pytest.raises(ValueError, match="line 2: a value is missing"):
        PoseTableDataModule("t.csv", FEATURES)
    data = PoseTableDataModule("t.csv", FEATURES, {"skip_invalid": True}, shuffle=True)
    splits = [data.tensors(split) for split in ("train", "val", "test")]
    assert [len(inputs) for inputs, _ in splits] == [32, 4, 4]
    inputs, labels = map(torch.cat, zip(*splits, strict=True))
    assert len(inputs.unique(dim=0)) == 40
    assert_close(inputs, 9.81 * labels[:, 2], atol=1e-3, rtol=0)  # gravity, as the sensor sees it


def test_features_that_are_named_like_a_position_stay_out_of_the_labels(tmp_path):
    (tmp_path / "t.csv").write_text(TABLES["named poses"][0])
    assert PoseTableDataModule("t.csv", ["x", "y", "z"]).labels.shape == (N, 3, 3)


@pytest.fixture
def images(tmp_path):
    (tmp_path / "set/img").mkdir(parents=True)
    rows = ["Image;qw;qx;qy;qz"]
    for i in range(N):
        pixels = np.full((4, 8), 20 * i, np.uint8)
        Image.fromarray(pixels.astype(np.uint16) * 257 if i % 2 else pixels).save(
            f"set/img/{i}.png"
        )
        rows.append(";".join([f"img\\{i}.png", *map(str, Q[i])]))
    (tmp_path / "set/labels.csv").write_text("\n".join(rows))
    return tmp_path / "set/labels.csv"


def test_images_are_padded_scaled_and_labelled(images):
    pixels, labels = PoseImageDataModule(images, image_size=8).tensors("train")
    assert_close(labels, torch.tensor(R[:10]).float())
    assert_close(pixels[:, 2, 4, 0], torch.arange(10) * 20 / 255)
    assert not pixels[:, :, :2].any()
    (images.parent / "img/3.png").unlink()
    with pytest.raises(FileNotFoundError, match="line 5: no image"):
        PoseImageDataModule(images)


def test_the_configs_train_on_a_users_tables(images, tmp_path):
    (tmp_path / "t.csv").write_text(imu_text(50))
    fit("table", "--data.path=t.csv", "--trainer.max_epochs=1")
    fit("images", f"--data.path={images}", "--trainer.max_epochs=1")
    assert len(list(tmp_path.rglob("best.ckpt"))) == 2
