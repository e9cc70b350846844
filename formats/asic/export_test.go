package asic

// Extensions gives, by format, the file names that signing takes for a container.
var Extensions = map[string][]string{extended.format: extended.extensions, simple.format: simple.extensions}
