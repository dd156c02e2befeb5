# Without Lightning, and with two objectives: torch-cmawm run configs/compress.yaml
search: {objectives: {fidelity: max, megabytes: min}, trials: 100, seed: 0}
objective: nas_examples.compress.objective
space:
  model: sentence-transformers/all-MiniLM-L6-v2
  embeddings: {ordinal: [2, 3, 4, 5, 6, 8]}
  layers:
    repeat:
      choice:
        - {attention: {ordinal: [2, 3, 4, 5, 6, 8]}, feed_forward: {ordinal: [2, 3, 4, 5, 6, 8]}}
        - null  # the layer is dropped
    times: [6, 6]
