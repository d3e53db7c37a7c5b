AC_PREREQ([2.69])
AC_INIT([libpurgeable], [1.1.0])
AC_CONFIG_SRCDIR([include/purgeable.h])
AC_CONFIG_AUX_DIR([build-aux])
AC_CONFIG_MACRO_DIRS([build-aux])
AM_INIT_AUTOMAKE([1.14 foreign subdir-objects tar-ustar -Wall -Wno-portability])
AM_SILENT_RULES([yes])

AC_PROG_CC
AC_PROG_CXX
AM_PROG_AR
LT_INIT([disable-static pic-only])

AS_CASE([$host_os], [linux-gnu*], [], [AC_MSG_ERROR([libpurgeable needs Linux and glibc])])
AC_CHECK_SIZEOF([void *])
AS_IF([test "$ac_cv_sizeof_void_p" != 8], [AC_MSG_ERROR([libpurgeable needs a 64-bit target])])
AC_CHECK_FUNC([mallinfo2], [], [AC_MSG_ERROR([libpurgeable needs glibc 2.33 or later])])
AC_SEARCH_LIBS([dlopen], [dl])

m4_ifndef([PKG_PROG_PKG_CONFIG], [m4_fatal([pkg.m4 is missing: install pkg-config])])
PKG_PROG_PKG_CONFIG
AS_IF([test -z "$PKG_CONFIG"], [AC_MSG_ERROR([pkg-config is missing: install pkg-config])])
PKG_INSTALLDIR

PKG_CHECK_MODULES([JEMALLOC], [jemalloc >= 5.3], [],
    [AC_MSG_ERROR([jemalloc 5.3 or later is missing: install libjemalloc-dev])])
AC_ARG_VAR([JEMALLOC_ARCHIVE], [the libjemalloc_pic.a that is linked into the shim])
AS_IF([test -z "$JEMALLOC_ARCHIVE"],
    [JEMALLOC_ARCHIVE=$($PKG_CONFIG --variable=libdir jemalloc)/libjemalloc_pic.a])
AS_IF([test -r "$JEMALLOC_ARCHIVE"], [],
    [AC_MSG_ERROR([cannot read $JEMALLOC_ARCHIVE: install libjemalloc-dev, or set JEMALLOC_ARCHIVE])])
AC_CHECK_TOOL([OBJCOPY], [objcopy])
AS_IF([test -z "$OBJCOPY"], [AC_MSG_ERROR([objcopy is missing: install binutils])])
# Only the header is used, so nothing more is loaded into a process.
PKG_CHECK_MODULES([XXHASH], [libxxhash >= 0.8], [],
    [AC_MSG_ERROR([xxHash 0.8 or later is missing: install libxxhash-dev])])

PKG_CHECK_MODULES([CRITERION], [criterion], [have_criterion=yes], [have_criterion=no
    AC_MSG_NOTICE([the unit tests need Criterion: install libcriterion-dev])])
AM_CONDITIONAL([HAVE_CRITERION], [test "$have_criterion" = yes])
PKG_CHECK_MODULES([ZLIB], [zlib], [have_zlib=yes], [have_zlib=no
    AC_MSG_WARN([libpurgeable-decompress.so and the demo are left out: install zlib1g-dev])])
AM_CONDITIONAL([HAVE_ZLIB], [test "$have_zlib" = yes])

# Outside the loader's own directories, a program must be told where the library is.
AS_CASE([$prefix], [/usr | /], [RPATH_FLAG=], [RPATH_FLAG='-Wl,-rpath,${libdir}'])
AC_SUBST([RPATH_FLAG])

AC_CONFIG_FILES([Makefile purgeable.pc:src/purgeable.pc.in
    purgeable-preload.pc:src/purgeable-preload.pc.in])
AC_OUTPUT
