import json
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torch_ksd as tk
from tests.cli.test_cli import _work_in, fit  # noqa: F401
from tests.data.test_read_points import TABLES, N, Q, R
from tests.helpers import imu_text, rotations
from tests.lightning.test_lightning import trainer
from torch_ksd.cli import main
from torch_ksd.data import Augmentation
from torch_ksd.data.files.images import as_pixels, open_image
from torch_ksd.lightning import (
    CalibrationFit,
    PoseImageDataModule,
    PoseModule,
    PoseTableDataModule,
    PredictionWriter,
)
from torch_ksd.networks import ConvNet, PhotoNet, Pretrained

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
    main(["predict", *fit("images", f"--data.path={images}", "--trainer.max_epochs=1")])
    assert torch.load(next(tmp_path.rglob("predictions.pt")))["image"][0].endswith("11.png")
    assert len(list(tmp_path.rglob("best.ckpt"))) == 2


def test_groups_stay_whole_and_columns_or_files_give_the_splits(images):
    header, *rows = images.read_text().splitlines()
    marked = [
        f"{row};v{i % 4};{7 + i % 2};{'Test' if i < 3 else 'train'}" for i, row in enumerate(rows)
    ]
    images.write_text("\n".join([header + ";video;object;use", *marked]))
    data = PoseImageDataModule(images, group_column="video", object_column="object")
    assert [(part % 4).unique().tolist() for part in data.rows.values()] == [[0, 1], [2], [3]]
    assert data.tensors("test")[3].tolist() == [8] * 3
    assert PoseImageDataModule(images, split_column="use").rows["test"].tolist() == [0, 1, 2]
    images.with_name("test.csv").write_text("\n".join([header, *rows[:2]]))
    data = PoseImageDataModule(images, test_path=images.with_name("test.csv"), val_fraction=0)
    assert [len(part) for part in data.rows.values()] == [N, 0, 2]
    with pytest.raises(ValueError, match="both the training file and a held-out one"):
        PoseImageDataModule(images, val_path="set/labels.csv")
    with pytest.raises(ValueError, match="video must hold train, val or test, but holds 'v0'"):
        PoseImageDataModule(images, split_column="video")


def test_labels_may_come_from_any_file(images):
    expected, names = (
        PoseImageDataModule(images).tensors("train"),
        [f"img/{i}.png" for i in range(N)],
    )
    records = [{"image": name, "R": R[i].tolist()} for i, name in enumerate(names)]
    images.with_name("a.json").write_text(json.dumps(records))
    np.savez("set/b.npz", image=names, R=R)
    np.savez("set/c.npz", image=[np.full((4, 8), 20 * i, np.uint8) for i in range(N)], R=R)
    np.save("set/img/d.npy", R)
    for path, column, options in [
        ("a.json", "image", {}),
        ("b.npz", "image", {}),
        ("c.npz", "image", {}),
        ("img/d.npy", None, {}),
    ]:
        found = PoseImageDataModule(f"set/{path}", column, options=options).tensors("train")
        assert_close(found, expected)


def loaded(image, name="a.png", white=None, **saving):
    image.save(name, **saving)
    return as_pixels(open_image(Path(name), 1, white), 1)[0]


def test_images_load_as_a_viewer_shows_them():
    stored, exif = np.array([[255, 0, 0], [0, 0, 0]], np.uint8), Image.Exif()
    exif[0x0112] = 8  # the viewer turns it a quarter anticlockwise
    for name in ("a.png", "a.tif"):
        assert loaded(Image.fromarray(stored), name, exif=exif).tolist() == [[0, 0], [0, 0], [1, 0]]
    assert loaded(Image.new("LA", (1, 1), (255, 51))).item() == pytest.approx(0.2)
    assert loaded(Image.new("L", (1, 1), 200), transparency=200).item() == 0
    depth = Image.new("F", (1, 1), 800.0)
    assert loaded(depth, "a.tif", white=1000).item() == pytest.approx(0.8)
    with pytest.raises(ValueError, match=r"a\.tif .* run from 800 to 800.* white="):
        loaded(depth, "a.tif")


@pytest.mark.parametrize("inverse", [False, True])
@pytest.mark.parametrize(("camera", "down"), [("opencv", 1), ("opengl", -1)])
def test_an_augmented_label_still_says_where_the_object_points(camera, down, inverse):
    labels, grid = rotations(20).float(), (torch.arange(48) + 0.5) / 24 - 1

    def picture(R):
        x, y = 0.6 * R[:, 0, 0, None, None], 0.6 * down * R[:, 1, 0, None, None]
        return (-((grid - x) ** 2 + (grid[:, None] - y) ** 2) / 0.02).exp().unsqueeze(1)

    augment = Augmentation(180, 0, 0, 0, camera, inverse)
    pixels, turned = augment(picture(labels), labels.mT if inverse else labels)
    assert_close(pixels, picture(turned.mT if inverse else turned), atol=0.05, rtol=0)
    with pytest.raises(ValueError, match="shift and scale to 0"):
        Augmentation()(pixels, tk.make_pose(labels, torch.zeros(3)))


def test_the_normalisation_stays_with_the_weights_and_is_exported(images):
    data = PoseImageDataModule(images, image_size=8, normalize=True, augment=True)
    pixels = data.tensors("train")[0]
    spread, mean = torch.std_mean(data.normalization(pixels))
    assert (spread.item(), mean.item()) == pytest.approx((1, 0), abs=0.01)
    module, runner = PoseModule(ConvNet(8, 3)), trainer(max_epochs=1)
    runner.fit(module, data)
    runner.save_checkpoint("a.ckpt")
    expected = tk.Predictor(module.backbone)(data.normalization(pixels))
    PoseModule.load_from_checkpoint("a.ckpt").export("model.pt")
    assert_close(torch.jit.load("model.pt")(pixels), expected)
    other = PoseImageDataModule(images, image_size=8, normalize="imagenet")
    found = runner.predict(module, other)[0]
    assert_close(list(found), list(torch.jit.load("model.pt")(other.tensors("test")[0])))


class Unscriptable(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.net = PhotoNet(widths=[2], hidden=[4])

    def forward(self, *images):
        return {"pose": self.net(*images)}


def exported(path):
    if path.endswith("onnx"):
        session = pytest.importorskip("onnxruntime").InferenceSession(path)
        return lambda x: [torch.tensor(y) for y in session.run(None, {"input": x.numpy()})]
    return torch.jit.load(path) if path.endswith("pt") else torch.export.load(path).module()


@pytest.mark.parametrize("kind", ["scripted.pt", "traced.pt", "model.pt2", "model.onnx"])
@pytest.mark.slow
def test_an_exported_model_gives_no_answer_for_images_unlike_those_of_training(images, kind):
    pytest.importorskip("onnxscript")
    network = Unscriptable()
    module = PoseModule(network.net if kind == "scripted.pt" else network)
    trainer(max_epochs=1).fit(module, PoseImageDataModule(images, image_size=8, normalize=True))
    module.export(kind, torch.randn(1, 3, 8, 8))
    model, pixels = exported(kind), torch.rand(3, 3, 8, 8)
    assert_close(model(pixels), module.predictor().eval()(pixels), atol=1e-3, rtol=1e-3)
    for wrong in (torch.rand(3, 3, 16, 16), pixels[:, :1]):
        with pytest.raises(Exception, match=r"must have shape|exported for|Guard|invalid dim"):
            model(wrong)
    for wrong in (255 * pixels, 2 * pixels - 1):
        wrong[0] = pixels[0]
        with pytest.raises(ValueError, match="from 0 to 1"):
            module.eval()(wrong)
        if kind == "model.onnx":
            assert [bool(mode.isnan().all()) for mode in model(wrong)[0]] == [False, True, True]
        else:
            with pytest.raises((torch.jit.Error, RuntimeError), match="from 0 to 1"):
                model(wrong)


def test_augmented_images_stay_from_0_to_1(images):
    data = PoseImageDataModule(images, image_size=8, augment=Augmentation(colour=0.9))
    pixels = torch.cat([batch[0] for _ in range(5) for batch in data.train_dataloader()])
    assert pixels.aminmax() == (0, 1)


@pytest.mark.parametrize("augment", [False, Augmentation(0, 0, 0, 0)])
def test_depths_beyond_white_are_not_clipped(images, augment):
    data = PoseImageDataModule(images, image_size=8, white=257 * 60, augment=augment)
    assert_close(next(iter(data.train_dataloader()))[0].max(), torch.tensor(180 / 60))


def test_a_mixture_head_leaves_the_photograph_networks_units_alive():
    pixels, labels = tk.data.depth_images(tk.data.shape_points("chair"), 1024)
    loss = tk.KSDLoss(tk.MixtureHead(16))
    network = PhotoNet(1, widths=(16, 128), hidden=[64], out_features=loss.out_features)
    optimizer = torch.optim.Adam(network.parameters(), 0.004)
    for rows in torch.randint(1024, (40, 32)):
        optimizer.zero_grad()
        loss(network(pixels[rows]), labels[rows]).backward()
        optimizer.step()
    hidden = []
    last = [part for part in network.modules() if isinstance(part, torch.nn.Linear)][-1]
    last.register_forward_pre_hook(lambda _, inputs: hidden.extend(inputs))
    network(pixels[:256])
    assert (hidden[0] > 0).any(0).float().mean() > 0.5


def test_mistakes_in_setting_up_a_run_name_the_option(images):
    def run(network, **options):
        runner = trainer(max_epochs=1, callbacks=[CalibrationFit()])
        try:
            runner.fit(PoseModule(network), PoseImageDataModule(images, image_size=8, **options))
        finally:
            assert runner.global_step == 0

    with pytest.raises(ValueError, match="in_channels=3"):
        run(PhotoNet(), channels=1)
    with pytest.raises(ValueError, match="out_features"):
        run(PhotoNet(out_features=10))
    with pytest.raises(ValueError, match="val_fraction"):
        run(PhotoNet(), val_fraction=0)
    with pytest.raises(FileNotFoundError, match="image_column='Image'"):
        PoseImageDataModule(images, "Image", root="elsewhere")
    with pytest.raises(ValueError, match="RotationTranslation"):
        tk.KSDLoss()(torch.zeros(2, 9), torch.eye(4).expand(2, 4, 4))


def test_a_pretrained_transformer_trains_from_a_config_and_is_traced(images):
    transformers = pytest.importorskip("transformers")
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2, "image_size": 28}
    transformers.Dinov2Model(transformers.Dinov2Config(**sizes)).save_pretrained("tiny")
    options = f"--data.path={images}", "--data.image_size=42", "--model.backbone.name=tiny"
    fit("pretrained", *options, "--data.val_fraction=0.3", "--trainer.max_epochs=1")
    run = "runs/pretrained/version_0"
    weights = f"--ckpt_path={run}/checkpoints/best.ckpt"
    main(["export", weights, f"--config={run}/config.yaml", "--output=model.pt"])
    module = PoseModule.load_from_checkpoint(weights[12:], backbone=Pretrained("tiny")).eval()
    pixels = torch.rand(7, 3, 42, 42)
    assert_close(torch.jit.load("model.pt")(pixels), module.predictor()(pixels), atol=1e-4, rtol=0)


def test_predictions_name_the_images_of_the_loader_that_was_given(images):
    data, module = PoseImageDataModule(images, image_size=8), PoseModule(ConvNet(8, 3))
    runner = trainer(max_epochs=1, callbacks=[PredictionWriter("out.pt")])
    runner.fit(module, data)
    runner.predict(module, data.val_dataloader())
    assert [Path(name).name for name in torch.load("out.pt")["image"]] == ["10.png"]
    runner.predict(module, DataLoader(torch.rand(5, 3, 8, 8), 2))
    assert "image" not in torch.load("out.pt")
