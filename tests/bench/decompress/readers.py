"""Programs that read compressed arrays, and know nothing of libpurgeable.

usage: readers.py NAME write|read FILE

`read` prints the seconds that the reads took, the peak RSS in MiB and a checksum.
"""
import random
import resource
import sys
import time
import zlib
from collections.abc import Callable, Iterator

import numpy
from numpy.typing import NDArray

Array = NDArray[numpy.generic]
SIDE = 4096
CHUNK = 256
ROWS = 400
MAPS = 256


def terrain(*shape: int) -> Array:
    """A smooth field with noise, which compresses to between a third and a half."""
    noise = numpy.random.default_rng(1).normal(0, 4, shape)
    down, across = numpy.arange(shape[-2]), numpy.arange(shape[-1])
    waves = numpy.outer(numpy.cos(down / 70), numpy.sin(across / 90))
    field: Array = numpy.round(1000 + 500 * waves + noise).astype(numpy.float32)
    return field


def write_hdf5(path: str) -> None:
    import h5py
    with h5py.File(path, "w") as file:
        file.create_dataset("a", data=terrain(SIDE, SIDE), chunks=(CHUNK, CHUNK),
                            compression="gzip")


def hdf5_rows(path: str, chunk_cache: int = 1 << 20) -> Iterator[Array]:
    import h5py
    array = h5py.File(path, rdcc_nbytes=chunk_cache)["a"]
    return (array[row] for row in range(ROWS))


def hdf5_one_pass(path: str) -> Iterator[Array]:
    import h5py
    array = h5py.File(path)["a"]
    return (array[row:row + CHUNK] for row in range(0, SIDE, CHUNK))


def write_netcdf(path: str) -> None:
    import netCDF4
    with netCDF4.Dataset(path, "w") as file:
        for name, size in (("time", MAPS), ("y", 256), ("x", 256)):
            file.createDimension(name, size)
        maps = file.createVariable("t", "f4", ("time", "y", "x"), zlib=True,
                                   chunksizes=(1, 256, 256))
        maps[:] = terrain(MAPS, 256, 256)


def netcdf_series(path: str) -> Iterator[Array]:
    import netCDF4
    file = netCDF4.Dataset(path)
    return (numpy.asarray(file["t"][:, place, place]) for place in range(0, 200, 5))


def write_zarr(path: str) -> None:
    import numcodecs
    import zarr
    zarr.array(terrain(SIDE, SIDE), chunks=(CHUNK, CHUNK), compressor=numcodecs.Zstd(), store=path)


def zarr_rows(path: str) -> Iterator[Array]:
    import zarr
    array = zarr.open(path, mode="r")
    return (array[row] for row in range(ROWS))


def write_geotiff(path: str) -> None:
    from osgeo import gdal
    file = gdal.GetDriverByName("GTiff").Create(path, SIDE, SIDE, 1, gdal.GDT_Float32,
                                                ["TILED=YES", "COMPRESS=DEFLATE"])
    file.WriteArray(terrain(SIDE, SIDE))
    file.FlushCache()


def gdal_windows(path: str) -> Iterator[Array]:
    """As a tile server does, it opens the file for each request."""
    from osgeo import gdal
    place = random.Random(1).randrange
    return (gdal.Open(path).ReadAsArray(place(SIDE - CHUNK), place(SIDE - CHUNK), CHUNK, CHUNK)
            for _ in range(2000))


READERS: dict[str, tuple[Callable[[str], None], Callable[[str], Iterator[Array]]]] = {
    "h5py": (write_hdf5, hdf5_rows),
    "h5py-sized": (write_hdf5, lambda path: hdf5_rows(path, 64 << 20)),
    "h5py-once": (write_hdf5, hdf5_one_pass),
    "netcdf": (write_netcdf, netcdf_series),
    "zarr": (write_zarr, zarr_rows),
    "gdal": (write_geotiff, gdal_windows),
}


def main(name: str, action: str, path: str) -> None:
    write, read = READERS[name]
    if action == "write":
        write(path)
        return
    arrays, checksum, seconds = read(path), 0, 0.0
    start = time.perf_counter()
    for array in arrays:
        seconds += time.perf_counter() - start
        checksum = zlib.crc32(array.data, checksum)
        start = time.perf_counter()
    print(seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024, f"{checksum:08x}")


if __name__ == "__main__":
    main(*sys.argv[1:])
