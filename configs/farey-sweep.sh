#!/bin/sh
# A sweep from the shell: every path of one level, two at a time, and then one table.
# Usage: farey-sweep.sh SPEC [LEVEL]. Each path gets its own file, runs/<spec's stem>-<path>.h5.
set -eu
spec=$1
vptori farey --level "${2:-6}" | xargs -P 2 -I{} vptori continue "$spec" --farey {} --threads 1
vptori fit-epscr runs/*.h5
