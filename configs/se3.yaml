# Full poses, in millimetres, from key points seen in perspective.
seed_everything: 0
model:
  class_path: torch_ksd.lightning.PoseModule
  init_args:
    backbone:
      class_path: torch_ksd.networks.MLP
      init_args:
        in_features: 17
        out_features: 18
    loss:
      class_path: torch_ksd.KSDLoss
      init_args:
        family: torch_ksd.RotationTranslation
        manifold:
          class_path: torch_ksd.SE
          init_args:
            n: 3
            length_scale: 100.0  # the network predicts translations in this many millimetres
    learning_rate: 0.002
data:
  class_path: torch_ksd.lightning.PoseKeypointDataModule
  init_args:
    wrong_labels: 0.0
trainer:
  max_epochs: 20
  logger:
    class_path: pytorch_lightning.loggers.CSVLogger
    init_args:
      save_dir: runs
      name: se3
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
