package main

import (
	"bufio"
	"errors"
	"io"
	"os"

	"github.com/signmill/signmill/cmd/verify/internal/report"
	"github.com/signmill/signmill/fault"
)

func (c *docCommand) writers(heading report.Heading) (writers []report.Writer, closePage func() error, err error) {
	console := report.Text(os.Stdout)
	if c.JSON {
		console = report.JSON(os.Stdout)
	}
	var file io.WriteCloser = os.Stdout
	switch {
	case c.HTML == "":
		return []report.Writer{console}, func() error { return nil }, nil
	case c.HTML == "-" && c.JSON:
		return nil, nil, fault.New(fault.InvalidRequest, "--json and --html - both want standard output").WithHint("give --html a file's name")
	case c.HTML != "-":
		file, err = createPage(c.HTML)
		if err != nil {
			return nil, nil, err
		}
		writers = append(writers, console)
	}
	buffer := bufio.NewWriter(file)
	page, err := report.HTML(buffer, heading)
	return append(writers, page), func() error { return errors.Join(buffer.Flush(), file.Close()) }, err
}

// createPage replaces only an earlier page: in "--html *.pdf" the name is a document's.
func createPage(name string) (*os.File, error) {
	if info, err := os.Stat(name); err == nil && info.Mode().IsRegular() && info.Size() > 0 && !isPage(name) {
		return nil, fault.New(fault.InvalidRequest, "--html would overwrite %s, which is not an earlier report", name).WithHint("name the page to write, as in --html report.html")
	}
	file, err := os.Create(name)
	return file, fault.Or(fault.InvalidRequest, err)
}

func isPage(name string) bool {
	file, err := os.Open(name)
	if err != nil {
		return false
	}
	defer file.Close()
	return report.IsHTML(file)
}
