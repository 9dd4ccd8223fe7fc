#!/bin/sh
# numba reads its cache only from a folder that it can write to, so the image's kernels are copied to one.
if ! { mkdir -p "$NUMBA_CACHE_DIR" && cp -R "$(dirname "$0")/kernels/." "$NUMBA_CACHE_DIR"; }; then
    echo "spaam: $NUMBA_CACHE_DIR is not writable, so kernels are compiled at each start; mount a volume there" >&2
fi
exec spaam "$@"
