# Rotations from a table of image paths and labels: --data.path FILE.
seed_everything: 0
model:
  class_path: torch_ksd.lightning.PoseModule
  init_args:
    backbone:
      class_path: torch_ksd.networks.ConvNet
      init_args:
        size: 64
        in_channels: 3
    loss:
      class_path: torch_ksd.KSDLoss
      init_args:
        smoothing: 0.1
    learning_rate: 0.002
data:
  class_path: torch_ksd.lightning.PoseImageDataModule
  init_args:
    path: labels.csv
    image_column: image
    image_size: 64
trainer:
  max_epochs: 20
  logger:
    class_path: pytorch_lightning.loggers.CSVLogger
    init_args:
      save_dir: runs
      name: images
  callbacks:
    - class_path: pytorch_lightning.callbacks.ModelCheckpoint
      init_args:
        filename: best
        monitor: val_loss
    - class_path: pytorch_lightning.callbacks.ModelCheckpoint
      init_args:
        filename: last
        save_on_train_epoch_end: true
