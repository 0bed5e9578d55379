defaults:
  - ecm_unsupervised

space:
  model: ecm_supervised
