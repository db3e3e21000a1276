"""Dask supplies the threads, so libraries must not start their own."""

import cv2


def one_thread() -> None:
    """Keep OpenCV in the calling thread. Its optical flow would otherwise depend on the number of cores, too."""
    if cv2.getNumThreads() != 1:
        cv2.setNumThreads(1)
