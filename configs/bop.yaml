# Full poses, in millimetres, from crops of a data set in BOP's layout: --data.root FOLDER.
seed_everything: 0
model:
  class_path: torch_ksd.lightning.PoseModule
  init_args:
    backbone:
      class_path: torch_ksd.networks.PhotoNet
      init_args:
        out_features: 18
    loss:
      class_path: torch_ksd.KSDLoss
      init_args:
        family: torch_ksd.RotationTranslation
        manifold:
          class_path: torch_ksd.SE
          init_args:
            n: 3
            length_scale: 50
        symmetry: models_info.json  # that of the data set
    learning_rate: 0.002
    weight_decay: 0.05
data:
  class_path: torch_ksd.lightning.BOPDataModule
  init_args:
    root: lmo
    min_visibility: 0.1
    skip_missing: false
    image_size: 64
    normalize: true
    augment:
      turn: 20
      shift: 0.05
      scale: 0.1
      colour: 0.2
trainer:
  max_epochs: 60
  logger:
    class_path: pytorch_lightning.loggers.CSVLogger
    init_args:
      save_dir: runs
      name: bop
  callbacks:
    - class_path: torch_ksd.lightning.Threads
      init_args:
        count: 1  # more are faster on idle cores, but wait for each other on busy ones
    - class_path: torch_ksd.lightning.CalibrationFit
    - class_path: pytorch_lightning.callbacks.ModelCheckpoint
      init_args:
        filename: best
        # Late epochs predict better but too confidently, which the calibration mends.
        monitor: val_mean_error
    - class_path: pytorch_lightning.callbacks.ModelCheckpoint
      init_args:
        filename: last
        save_on_train_epoch_end: true
