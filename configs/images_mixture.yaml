# As images.yaml, for objects that may be ambiguous: --data.path FILE.
# Labels must take the object's frame to the camera's (x right, y down), or else change `augment`.
seed_everything: 0
model:
  class_path: torch_ksd.lightning.PoseModule
  init_args:
    backbone:
      class_path: torch_ksd.networks.PhotoNet
      init_args:
        widths: [24, 40, 40, 64]
        hidden: [192]
        out_features: 81  # the loss's out_features: 17, and twice the rank
        smooth: true
    loss:
      class_path: torch_ksd.KSDLoss
      init_args:
        family:
          class_path: torch_ksd.MixtureHead
          init_args:
            components: 128
            rank: 32
    optimizer:
      class_path: torch_ksd.networks.SOAP
      init_args:
        weight_decay: 0.1
data:
  class_path: torch_ksd.lightning.PoseImageDataModule
  init_args:
    path: labels.csv
    image_column: image
    image_size: 32
    batch_size: 128
    normalize: true
    augment:
      turn: 20
      shift: 0.05
      scale: 0.1
      colour: 0.2
      camera: opencv
      inverse: false
trainer:
  max_epochs: 50
  check_val_every_n_epoch: 10
  logger:
    class_path: pytorch_lightning.loggers.CSVLogger
    init_args:
      save_dir: runs
      name: images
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
