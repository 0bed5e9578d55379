defaults:
  - soc_physics

space:
  model: discriminant
