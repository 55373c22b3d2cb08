#!/bin/sh
# Check the system libraries that napari's window needs on Linux; with --xvfb, a virtual display too,
# and with --browser, the Chromium in which pages are tested.
# Install what is missing if that needs no password, and otherwise print the line that does.
set -eu
[ "$(uname)" = Linux ] || exit 0

# Files are looked for, not packages, since a package's name changes between releases.
known=$(PATH="$PATH:/sbin:/usr/sbin" ldconfig -p 2>/dev/null || true)
missing=""
while read -r library package; do
    case "$known" in *"$library "*) ;; *) missing="$missing $package" ;; esac
done <<LIBRARIES
libGL.so.1 libgl1
libEGL.so.1 libegl1
libGLX_mesa.so.0 libglx-mesa0 libgl1-mesa-dri
libdbus-1.so.3 libdbus-1-3
libfontconfig.so.1 libfontconfig1
libglib-2.0.so.0 libglib2.0-0
libX11-xcb.so.1 libx11-xcb1
libxkbcommon-x11.so.0 libxkbcommon-x11-0
libxcb-cursor.so.0 libxcb-cursor0
libxcb-icccm.so.4 libxcb-icccm4
libxcb-image.so.0 libxcb-image0
libxcb-keysyms.so.1 libxcb-keysyms1
libxcb-randr.so.0 libxcb-randr0
libxcb-render-util.so.0 libxcb-render-util0
libxcb-shape.so.0 libxcb-shape0
libxcb-xinerama.so.0 libxcb-xinerama0
LIBRARIES
for flag in "$@"; do
    if [ "$flag" = --xvfb ]; then
        command -v xvfb-run >/dev/null || missing="$missing xvfb"
        command -v xauth >/dev/null || missing="$missing xauth"
    elif [ "$flag" = --browser ]; then
        command -v chromium >/dev/null || command -v chromium-browser >/dev/null ||
            command -v google-chrome >/dev/null || missing="$missing chromium"
    fi
done
[ -n "$missing" ] || exit 0

if ! command -v apt-get >/dev/null; then
    # Other systems may keep libraries where ldconfig does not look, so this is no reason to stop.
    echo "If napari does not open, install your system's equivalents of these Debian packages:$missing" >&2
    exit 0
fi

as_root="sudo -n"
[ "$(id -u)" != 0 ] || as_root=""
if $as_root true 2>/dev/null; then
    echo "Installing system libraries:$missing"
    $as_root apt-get update -qq || true  # one unreachable source need not stop the others
    $as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends $missing && exit 0
fi
echo "System libraries are missing. Install them with this line, then try again:" >&2
echo "sudo apt-get update && sudo apt-get install -y$missing" >&2
exit 1
