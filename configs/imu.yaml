# Orientation from inertial recordings. Name their folder with --data.root FOLDER.
seed_everything: 0
model:
  class_path: torch_ksd.lightning.PoseModule
  init_args:
    backbone:
      class_path: torch_ksd.networks.MLP
      init_args:
        in_features: 15
    loss:
      class_path: torch_ksd.KSDLoss
      init_args:
        smoothing: 0.1
    learning_rate: 0.002
data:
  class_path: torch_ksd.lightning.IMUDataModule
  init_args:
    root: broad_imu
trainer:
  max_epochs: 20
  logger:
    class_path: pytorch_lightning.loggers.CSVLogger
    init_args:
      save_dir: runs
      name: imu
  callbacks:
    - class_path: torch_ksd.lightning.Threads
      init_args:
        count: 1  # more are faster on idle cores, but wait for each other on busy ones
    - class_path: pytorch_lightning.callbacks.ModelCheckpoint
      init_args:
        filename: best
        monitor: val_loss
    - class_path: pytorch_lightning.callbacks.ModelCheckpoint
      init_args:
        filename: last
        save_on_train_epoch_end: true
