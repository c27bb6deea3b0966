"""Trust-region steps from a quadratic model. Nothing here knows of cones."""
