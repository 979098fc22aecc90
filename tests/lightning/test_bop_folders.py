"""The ways in which BOP's folders differ, and how objects are divided among the splits."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import trimesh
import yaml
from PIL import Image
from torch.testing import assert_close

import torch_ksd as tk
from tests.cli.test_cli import _work_in  # noqa: F401
from tests.data.test_images import png, tiff
from tests.helpers import rotations
from torch_ksd.lightning import BOPDataModule, PoseTableDataModule

K = [100.0, 0, 19.5, 0, 100, 14.5, 0, 0, 1]
BOX = [16, 9, 8, 12]  # what a block of 40 × 60 × 20 covers, whose near face is 500 away
POSE = {"cam_R_m2c": [1, 0, 0, 0, 1, 0, 0, 0, 1], "cam_t_m2c": [0, 0, 510]}
HALF_TURN = {"symmetries_discrete": [[-1, 0, 0, 0, 0, -1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1]]}
BALL = {"symmetries_continuous": [{"axis": [1, 0, 0]}, {"axis": [0, 1, 0]}]}


def dump(path, content):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text((json.dumps if str(path).endswith("json") else yaml.dump)(content))


def scene(folder, objects=(1,), count=5, sensor="", level=0):
    info = [{"bbox_obj": BOX, "visib_fract": 1}] * len(objects)
    entries = {"gt": [POSE | {"obj_id": i} for i in objects], "gt_info": info}
    for name, entry in (entries | {"camera": {"cam_K": K}}).items():
        dump(f"{folder}/scene_{name}{sensor}.json", dict.fromkeys(range(count), entry))
    Path(folder, f"rgb{sensor}").mkdir()
    for i in range(count):
        Image.new("L", (40, 30), level).save(f"{folder}/rgb{sensor}/{i:06d}.png")
    return Path(folder)


def change(path, image, place, **fields):
    content = json.loads(path.read_text())
    content[str(image)][place] |= fields
    dump(path, content)


def boxes_are(data, box):
    expected = tk.data.Crop.around(torch.tensor(box), torch.tensor(K).double().view(3, 3))
    assert_close(data.crops.take(0), expected)


@pytest.fixture
def first():
    scene("set/test/000001")
    return scene("set/train/000001")


def test_every_object_is_trained_on_and_validated_and_images_stay_whole(first):
    scene("set/train/000002", (2, 3), 20)
    scene("set/train/000003", (3, 4), 3)
    data = BOPDataModule("set")
    last = [[1, 4, 1], [2, 18, 2], [2, 18, 3], [2, 19, 2], [2, 19, 3], [3, 2, 3], [3, 2, 4]]
    assert data.ids[data.rows["val"]].tolist() == last
    scene("set/test/000002", (8,))
    with pytest.warns(UserWarning, match="train split has no item of object 8"):
        BOPDataModule("set")


def test_a_table_that_is_sorted_by_object_is_divided_by_object():
    rows = [f"{i},{5 + i // 10},1,0,0,0" for i in range(30)]
    Path("t.csv").write_text("\n".join(["step,part,qw,qx,qy,qz", *rows]))
    data = PoseTableDataModule("t.csv", ["step"], object_column="part")
    assert [data.rows[split].tolist() for split in ("val", "test")] == [[8, 18, 28], [9, 19, 29]]
    with pytest.warns(UserWarning, match="has no item of object") as told:
        PoseTableDataModule("t.csv", ["step"], object_column="part", group_column="part")
    assert "train split has no item of object 6, 7" in str(told[-1].message)
    with pytest.warns(UserWarning, match="val_fraction 0.01 of 30 rows is none"):
        PoseTableDataModule("t.csv", ["step"], val_fraction=0.01)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda folder: (folder / "scene_gt.json").unlink(), "has no labels"),
        (lambda folder: (folder / "scene_camera.json").write_text("{"), "scene_camera.json"),
        (lambda folder: (folder / "rgb/000002.png").unlink(), "000002.png is listed"),
        (shutil.rmtree, "holds no scenes"),
    ],
)
def test_a_faulty_test_split_is_refused_only_when_it_is_used(first, damage, message):
    damage(Path("set/test/000001"))
    with pytest.warns(UserWarning, match=message):
        data = BOPDataModule("set")
    assert [len(data.tensors(split)[0]) for split in ("train", "val")] == [4, 1]
    for use in (
        data.test_dataloader,
        data.predict_dataloader,
        lambda: BOPDataModule("set", "test"),
    ):
        with pytest.raises((ValueError, FileNotFoundError), match=message):
            use()


def test_an_object_that_is_not_chosen_may_be_faulty(first):
    both = scene("set/train/000002", (2, 1))
    scene("set/train/000003", ())
    dump("set/models/models_info.json", {1: HALF_TURN, 2: BALL})
    with pytest.raises(ValueError, match=r"object 2: .* ball"):
        BOPDataModule("set")
    change(both / "scene_gt.json", 3, 0, cam_R_m2c=[0] * 9)
    change(both / "scene_gt_info.json", 1, 0, bbox_obj=None)
    assert BOPDataModule("set", objects=[1]).ids[:, 2].tolist() == [1] * 15
    with pytest.raises(ValueError, match=r"scene_gt\.json, item 6"):
        BOPDataModule("set", objects=[2])
    with pytest.warns(UserWarning, match=r"object 2: .* ball"):
        loss = tk.KSDLoss(symmetry="set/models/models_info.json")
    with pytest.raises(ValueError, match="none has the id 2"):
        loss(torch.randn(2, 9), rotations(2), None, torch.tensor([1, 2]))


def test_nothing_is_chosen_in_silence(first):
    scene("set/train_real/000004", sensor="_left", level=51)
    assert BOPDataModule("set", "train_real").tensors("val")[0].mean() == pytest.approx(0.2)
    scene("set/train_real/000004", sensor="_right", level=102)
    with pytest.raises(ValueError, match="sensors left, right: choose one with sensor="):
        BOPDataModule("set", "train_real")
    data = BOPDataModule("set", "train_real", sensor="right")
    assert data.tensors("val")[0].mean() == pytest.approx(0.4)
    with pytest.warns(UserWarning, match="train is used, not train_real"):
        BOPDataModule("set")
    dump("set/models_cad/models_info.json", {1: {"diameter": 70}})
    dump("set/models_eval/models_info.json", {1: HALF_TURN})
    with pytest.warns(UserWarning, match="models_eval.* has other symmetries"):
        BOPDataModule("set", "train")


def test_boxes_come_from_extents_meshes_or_masks(first):
    def derived(source, **options):
        with pytest.warns(UserWarning, match=f"boxes are taken from the {source}"):
            return BOPDataModule("set", test_split="train", **options)

    (first / "scene_gt_info.json").unlink()
    change(first / "scene_gt.json", 2, 0, cam_t_m2c=[900, 0, 510])  # which is out of the picture
    with pytest.raises(FileNotFoundError, match=r"object 1 in .* has no box"):
        BOPDataModule("set")
    extent = {"min_x": -30, "min_y": -30, "min_z": -10, "size_x": 50, "size_y": 60, "size_z": 20}
    dump("set/models/models_info.json", {1: extent})
    boxes_are(derived("models' extents"), [14, 9, 10, 12])
    trimesh.creation.box((0.04, 0.06, 0.02)).export("set/models/obj_000001.ply")
    with pytest.raises(ValueError, match="millimetres"):
        BOPDataModule("set")
    trimesh.creation.box((40, 60, 20)).export("set/models/obj_000001.ply")
    boxes_are(derived("meshes"), BOX)
    assert derived("meshes").ids[:, 1].tolist() == [0, 1, 3, 4]
    for kind, widths in [("mask", [10] * 5), ("mask_visib", [6, 4, 10, 10, 10])]:
        (first / kind).mkdir()
        for i, width in enumerate(widths):
            mask = np.zeros((30, 40), np.uint8)
            mask[5:12, 3 : 3 + width] = 255
            Image.fromarray(mask).save(first / kind / f"{i:06d}_000000.png")
    boxes_are(derived("masks"), [3, 5, 10, 7])
    boxes_are(derived("visible masks", box="bbox_visib"), [3, 5, 6, 7])
    assert derived("masks", min_visibility=0.5).ids[:, 1].tolist() == [0, 2, 3, 4]


@pytest.mark.filterwarnings("ignore:.*lacks scene_gt_info")
@pytest.mark.parametrize("split", ["data", "train"])
def test_linemods_older_layouts(split):
    folder, R = Path("set", split, "06"), rotations(12)
    entries = [POSE | {"cam_R_m2c": r.flatten().tolist(), "obj_bb": BOX, "obj_id": 6} for r in R]
    dump(folder / "gt.yml", {i: [entry] for i, entry in enumerate(entries)})
    (folder / "gt.yml").write_text((folder / "gt.yml").read_text().replace("\n10:", "\n010:"))
    dump(folder / "info.yml", {i: {"cam_K": K} for i in range(12)})
    dump("set/models/models_info.yml", {6: {"diameter": 70.0}})
    (folder / "rgb").mkdir()
    for i in range(12):
        Image.new("RGB", (40, 30)).save(folder / f"rgb/{i:04d}.png")
    if split == "data":
        (folder / "train.txt").write_text("".join(f"{i:04d}\n" for i in range(1, 12)))
        (folder / "test.txt").write_text("0000\n")
    data = BOPDataModule("set")
    held = [data.ids[data.rows[use], 1].tolist() for use in ("val", "test")]
    assert held == ([[11], [0]] if split == "data" else [[10], [11]])
    assert_close(data.labels[:, :3, :3], R[data.ids[:, 1]])
    boxes_are(data, BOX)
    assert_close(tk.read_points(folder / "gt.yml").points[:, :3, :3], R)
    assert list(tk.KSDLoss(symmetry="set/models/models_info.yml").symmetry) == [6]


def test_crops_are_of_the_stored_pixels_with_all_their_bits(first):
    values = np.zeros((30, 40, 3), int) + [100, 2000, 4000]
    values[:, 20:] = 0
    (first / "rgb/000000.png").write_bytes(png(values))
    (first / "rgb/000001.png").write_bytes(tiff(values, "<u2", more={274: 3}))
    crops = BOPDataModule("set", white=4000).tensors("train")[0][:2]
    assert_close(crops[:, :, 30, 9], torch.tensor([[0.025, 0.5, 1]] * 2))
    assert not crops[..., -9].any()


def test_one_objects_file_needs_no_ids():
    dump("model_info.json", HALF_TURN | {"diameter": 70})
    assert isinstance(tk.read_symmetries("model_info.json"), tk.Symmetry)
    output, labels = torch.randn(4, 9).double(), rotations(4)
    losses = [tk.KSDLoss(symmetry=s)(output, labels) for s in ("model_info.json", "C2")]
    assert_close(*losses)
