search:
  format: 1
  monitor: score
  mode: max
  algorithm: auto
  pruner: auto
  trials: 2
  timeout: 600
  workers: 1
  seed: 0
  start:
    - model: {init_args: {offset: 0.5, curve: [3.0, 2.0]}}
      trainer: {max_epochs: 2}
model:
  class_path: tests.tiny.Net
  init_args:
    offset: {float: [1e-2, 1], log: true}
    curve: {repeat: {ordinal: [1.0, 2.0, 3.0]}, times: [2, 3]}
trainer:
  max_epochs: {int: [1, 2]}
