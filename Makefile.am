ACLOCAL_AMFLAGS = -I build-aux

AM_CPPFLAGS = -D_GNU_SOURCE -I$(srcdir)/include -I$(srcdir)/src $(JEMALLOC_CFLAGS) $(XXHASH_CFLAGS)
# -fexceptions lets a callback that is cancelled, or throws, unwind through the library.
AM_CFLAGS = -std=gnu11 -pthread -fexceptions -Wall -Wextra
AM_CXXFLAGS = -std=c++17 -pthread -Wall -Wextra
AM_LDFLAGS = -pthread

library_cflags = $(AM_CFLAGS) -fvisibility=hidden -fno-plt
# A thread and fork handlers point into the code, so it is never unloaded.
library_ldflags = $(AM_LDFLAGS) -Wl,-z,nodelete -Wl,-z,relro

include_HEADERS = include/purgeable.h
purgeable_includedir = $(includedir)/purgeable
purgeable_include_HEADERS = \
	include/purgeable/api.h \
	include/purgeable/cache.h \
	include/purgeable/control.h \
	include/purgeable/malloc.h \
	include/purgeable/region.h
pkgconfig_DATA = purgeable.pc purgeable-preload.pc

# libbase is what the command shares with the library. libcore is the whole library with its
# insides showing, for the tests.
noinst_LTLIBRARIES = libbase.la libcore.la
lib_LTLIBRARIES = libpurgeable.la libpurgeable-preload.la

libbase_la_CFLAGS = $(library_cflags)
libbase_la_SOURCES = \
	src/os/capabilities.h \
	src/os/cgroup.c src/os/cgroup.h \
	src/os/clock.h \
	src/os/file.c src/os/file.h \
	src/os/latch.c src/os/latch.h \
	src/os/numbers.h \
	src/os/pages.c src/os/pages.h \
	src/os/pressure.c src/os/pressure.h \
	src/os/process.c src/os/process.h \
	src/os/residency.c src/os/residency.h \
	src/os/schedule.c src/os/schedule.h \
	src/os/seccomp.h \
	src/os/signals.h \
	src/os/sync.c src/os/sync.h \
	src/os/system.c src/os/system.h \
	src/base/counters.c src/base/counters.h \
	src/base/depth.c src/base/depth.h \
	src/base/environment.c src/base/environment.h \
	src/base/log.c src/base/log.h \
	src/base/parse.c src/base/parse.h \
	src/base/patience.c src/base/patience.h \
	src/base/settings.c src/base/settings.h \
	src/base/statistics.c src/base/statistics.h \
	src/reclaim/policy.c src/reclaim/policy.h

libcore_la_CFLAGS = $(library_cflags)
libcore_la_LIBADD = libbase.la
libcore_la_SOURCES = \
	src/heap/arena.c src/heap/arena.h \
	src/heap/heap.c src/heap/heap.h \
	src/heap/jemalloc.c src/heap/jemalloc.h \
	src/heap/jemalloc_abi.h \
	src/heap/keeper.h \
	src/heap/mallctl.h \
	src/heap/meta.c src/heap/meta.h \
	src/heap/span.c src/heap/span.h \
	src/heap/witness.c src/heap/witness.h \
	src/reclaim/admit.c \
	src/reclaim/callbacks.c src/reclaim/callbacks.h \
	src/reclaim/gauge.c src/reclaim/gauge.h \
	src/reclaim/lock.c src/reclaim/lock.h \
	src/reclaim/look.c src/reclaim/look.h \
	src/reclaim/objects.c src/reclaim/objects.h \
	src/reclaim/reclaim.c src/reclaim/reclaim.h \
	src/reclaim/release.c src/reclaim/release.h \
	src/reclaim/relief.c src/reclaim/relief.h \
	src/reclaim/source.c src/reclaim/source.h \
	src/reclaim/stamp.c src/reclaim/stamp.h \
	src/reclaim/tally.c src/reclaim/tally.h \
	src/reclaim/thread.c src/reclaim/thread.h \
	src/reclaim/watcher.c src/reclaim/watcher.h \
	src/region/content.c src/region/content.h \
	src/region/guard.c src/region/guard.h \
	src/region/lock.c src/region/lock.h \
	src/region/lookup.c src/region/lookup.h \
	src/region/malloc.c \
	src/region/record.c src/region/record.h \
	src/region/region.c src/region/region.h \
	src/region/source.c src/region/source.h \
	src/region/table.c src/region/table.h \
	src/cache/epoch/hazards.c src/cache/epoch/hazards.h \
	src/cache/epoch/pins.c src/cache/epoch/pins.h \
	src/cache/eviction/appraisal.c src/cache/eviction/appraisal.h \
	src/cache/eviction/balance.c src/cache/eviction/balance.h \
	src/cache/eviction/evict.c src/cache/eviction/evict.h \
	src/cache/eviction/expiry.c src/cache/eviction/expiry.h \
	src/cache/eviction/pressure.c src/cache/eviction/pressure.h \
	src/cache/eviction/upkeep.c src/cache/eviction/upkeep.h \
	src/cache/index/chain.c src/cache/index/chain.h \
	src/cache/index/index.h \
	src/cache/index/resize.c src/cache/index/resize.h \
	src/cache/policy/policy.c src/cache/policy/policy.h \
	src/cache/storage/deadline.h \
	src/cache/storage/directory.c src/cache/storage/directory.h \
	src/cache/storage/entry.h \
	src/cache/storage/limbo.c src/cache/storage/limbo.h \
	src/cache/storage/notices.c src/cache/storage/notices.h \
	src/cache/storage/object.h \
	src/cache/storage/queues.c src/cache/storage/queues.h \
	src/cache/storage/segment.c src/cache/storage/segment.h \
	src/cache/storage/storage.h \
	src/cache/stripes/lookup.h \
	src/cache/stripes/quota.c src/cache/stripes/quota.h \
	src/cache/stripes/stripes.c src/cache/stripes/stripes.h \
	src/cache/stripes/writer.c src/cache/stripes/writer.h \
	src/cache/build.c \
	src/cache/cache.h \
	src/cache/delivery.c src/cache/delivery.h \
	src/cache/each.c \
	src/cache/get.c src/cache/get.h \
	src/cache/get_fast.c \
	src/cache/inflight.c src/cache/inflight.h \
	src/cache/manage.c \
	src/cache/objects.c \
	src/cache/put.c src/cache/put.h \
	src/cache/registry.c src/cache/registry.h \
	src/cache/report.c src/cache/report.h \
	src/cache/source.c src/cache/source.h \
	src/cache/values.c \
	src/control/control.c src/control/control.h \
	src/control/decompress.c src/control/decompress.h \
	src/control/shim.c src/control/shim.h \
	src/startup/lifecycle.c

libpurgeable_la_SOURCES =
libpurgeable_la_LIBADD = libcore.la
libpurgeable_la_LDFLAGS = $(library_ldflags) -version-info 2:0:1 \
	-Wl,-Bsymbolic-functions -Wl,--version-script=$(srcdir)/src/purgeable.map
EXTRA_libpurgeable_la_DEPENDENCIES = src/purgeable.map

include src/preload/local.am
include src/decompress/local.am

EXTRA_DIST = README.md docs scripts src/purgeable.map src/purgeable-preload.map \
	.ci .clang-format .clang-tidy .mypy.ini
check_PROGRAMS =
check_LTLIBRARIES =
EXTRA_PROGRAMS =
TESTS =
CLEANFILES = $(EXTRA_PROGRAMS) $(embedded_jemalloc)

# Test programs find the libraries in the build tree by themselves, with no wrapper script.
test_cppflags = $(AM_CPPFLAGS) -I$(srcdir)/tests
test_ldflags = $(AM_LDFLAGS) -no-install
# The whole library, insides showing. Nothing refers to the object with the constructor.
core_objects = $(libcore_la_OBJECTS) $(libcore_la_LIBADD)

check_LTLIBRARIES += libsupport.la
libsupport_la_CPPFLAGS = $(test_cppflags)
libsupport_la_SOURCES = \
	tests/support/model.c tests/support/model.h \
	tests/support/support.c tests/support/support.h
EXTRA_DIST += tests/abi tests/hosts tests/support/side_by_side.py

EXTRA_DIST += tests/.clang-tidy tests/bench/python tests/builds tests/coverage tests/cross tests/readers \
	tests/python tests/sanitize tests/wheel
# pip builds the Python package, and make does not.
EXTRA_DIST += src/python/README.md src/python/core src/python/purgeable \
	src/python/pyproject.toml src/python/setup.py

include src/tool/local.am
include docs/local.am
include tests/bench/local.am
include tests/decompress/local.am
include tests/examples/local.am
include tests/fault/local.am
include tests/foreign/local.am
include tests/fuzz/local.am
include tests/guest/local.am
include tests/install/local.am
include tests/model/local.am
include tests/preload/local.am
include tests/soak/local.am
include tests/tool/local.am
include tests/unit/local.am
