"""Global motion, optical flow, occlusion and warping, on arrays."""
