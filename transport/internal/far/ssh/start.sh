read -r version; read -r build; read -r program;
say() { echo; echo "nbdcpy-far: $*"; };
fits() { [ "$("$1" --far-protocol </dev/null)" = "$version" ]; };
try() { fits "$1" 2>/dev/null && exec "$1" --far-end; };
case $program in "~/"*) program=$HOME/${program#??};; esac;
if [ -n "$program" ]; then try "$program"; fits "$program"; say unfit; exit 1; fi;
folder=${XDG_CACHE_HOME:-$HOME/.cache}/nbdcpy; kept=$folder/far-$build; part=$kept.$$;
try nbdcpy; [ -O "$folder" ] && [ -O "$kept" ] && try "$kept";
say absent "$(uname -sm)";
read -r size sum || exit 1;
fail() { rm -f "$part"; say "$1" "$folder"; exit 1; };
(umask 077 && mkdir -p "$folder") || fail unstored;
[ -O "$folder" ] || { say foreign "$folder"; exit 1; };
find "$folder" -name "far-*" -type f -mtime +30 -delete 2>/dev/null;
(umask 077 && head -c "$size" >"$part" && chmod 700 "$part") || fail unstored;
[ "$(sha256sum <"$part")" = "$sum  -" ] || fail damaged;
fits "$part" || fail barred;
sync "$part" 2>/dev/null; mv -f "$part" "$kept" || fail unstored;
exec "$kept" --far-end
