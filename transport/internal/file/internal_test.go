package file

// What the external tests need to know.
const DirectMinBytes = directMinBytes

func CachedPages(fd int, start, end int64) int {
	cached, _ := residentPages(fd, span{start, end})
	return cached
}
