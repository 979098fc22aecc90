# Rotations from feature columns of your own table: --data.path FILE --data.features "[a, b, ...]".
seed_everything: 0
model:
  class_path: torch_ksd.lightning.PoseModule
  init_args:
    backbone:
      class_path: torch_ksd.networks.MLP
      init_args:
        in_features: 6
    loss:
      class_path: torch_ksd.KSDLoss
      init_args:
        smoothing: 0.1
    learning_rate: 0.002
data:
  class_path: torch_ksd.lightning.PoseTableDataModule
  init_args:
    path: labels.csv
    features: [acc_x, acc_y, acc_z, mag_x, mag_y, mag_z]
    options: {format: quaternion, skip_invalid: true}
trainer:
  max_epochs: 20
  logger:
    class_path: pytorch_lightning.loggers.CSVLogger
    init_args:
      save_dir: runs
      name: table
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
