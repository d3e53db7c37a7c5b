"""Reads Fashion-MNIST from an HDF5 file in random order, as a training loop does.

usage: images.py write FILE
       images.py read FILE COUNT [CHUNK_CACHE_MIB]

`read` prints the seconds, the peak RSS in MiB and a checksum. Nothing here knows of libpurgeable.
"""
import gzip
import random
import resource
import sys
import time
import zlib

import h5py
import numpy

SOURCE = "/usr/share/datasets/fashion-mnist/train-images-idx3-ubyte.gz"
HEADER_BYTES = 16


def write(path: str) -> None:
    with gzip.open(SOURCE) as source:
        images = numpy.frombuffer(source.read(), numpy.uint8, offset=HEADER_BYTES)
    with h5py.File(path, "w") as file:
        file.create_dataset("images", data=images.reshape(-1, 28, 28), chunks=(256, 28, 28),
                            compression="gzip")


def read(path: str, count: int, chunk_cache_mib: int = 1) -> None:
    with h5py.File(path, rdcc_nbytes=chunk_cache_mib << 20) as file:
        images = file["images"]
        order = random.Random(1).sample(range(len(images)), count)
        checksum = 0
        start = time.perf_counter()
        for index in order:
            checksum = zlib.crc32(images[index], checksum)
        seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    print(f"{seconds:.2f} {peak} {checksum:08x}")


if __name__ == "__main__":
    if len(sys.argv) == 3 and sys.argv[1] == "write":
        write(sys.argv[2])
    elif len(sys.argv) in (4, 5) and sys.argv[1] == "read":
        read(sys.argv[2], *map(int, sys.argv[3:]))
    else:
        sys.exit(__doc__)
