data:
  class_path: torch_ksd.lightning.MeshDataModule
  init_args:
    batch_size: 8
    meshes:
    - box.stl
    seed: 0
    up: +z
    val_size: 32
    views: 8
model:
  class_path: torch_ksd.lightning.PoseModule
  init_args:
    backbone:
      class_path: torch_ksd.networks.PhotoNet
      init_args:
        hidden:
        - 4
        in_channels: 3
        out_features: 31
        smooth: true
        widths:
        - 2
        - 3
    loss:
      class_path: torch_ksd.KSDLoss
      init_args:
        family:
          class_path: torch_ksd.MixtureHead
          init_args:
            components: 32
            manifold:
              class_path: torch_ksd.SE
              init_args:
                length_scale: 0.3
                n: 3
            rank: 2
    optimizer:
      class_path: torch_ksd.networks.SOAP
seed_everything: 0
trainer:
  callbacks:
  - class_path: torch_ksd.lightning.Threads
    init_args:
      count: 1
  - class_path: torch_ksd.lightning.CalibrationFit
  - class_path: torch_ksd.lightning.EstimatorWriter
    init_args:
      folder: box
  default_root_dir: box
  devices: 1
  enable_checkpointing: false
  enable_model_summary: false
  logger: false
  max_epochs: -1
  max_time:
    seconds: 600
  num_sanity_val_steps: 0
