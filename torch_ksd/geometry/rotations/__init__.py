"""Plain functions of rotation matrices and quaternions."""
