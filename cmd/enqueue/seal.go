package main

import (
	"errors"
	"fmt"
	"maps"
	"strings"

	"github.com/alecthomas/kong"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/plan"
	"github.com/signmill/signmill/tasks"
)

// sealFlags place and fill in the profile's visible seal.
type sealFlags struct {
	Page   number   `help:"The seal's page, from 1, or from -1 for the last." group:"PDF" placeholder:"N"`
	Corner string   `help:"The corner that --x and --y start from, such as bottom-left." group:"PDF" placeholder:"C"`
	X      number   `help:"The seal's distance from that corner's side, in points." group:"PDF" placeholder:"N"`
	Y      number   `help:"Its distance from the top or bottom." group:"PDF" placeholder:"N"`
	Anchor string   `help:"Place the seal at this text. Then --x and --y move it right and up." group:"PDF" placeholder:"TEXT"`
	Value  []string `help:"Fill a placeholder in the seal's text. May be repeated." group:"PDF" sep:"none" placeholder:"NAME=TEXT"`
}

// applySeal reads the flags as it would the cells of a list.
func (f sealFlags) applySeal(job *tasks.Job) error {
	options := map[string]string{"page": string(f.Page), "corner": f.Corner, "x": string(f.X), "y": string(f.Y), "anchor": f.Anchor}
	maps.DeleteFunc(options, func(_, text string) bool { return text == "" })
	for _, pair := range f.Value {
		name, text, ok := strings.Cut(pair, "=")
		_, repeated := options[plan.ValuePrefix+name]
		if !ok || repeated {
			return fault.New(fault.InvalidRequest, "--value %q cannot be used", pair).WithHint("give each name once, as NAME=TEXT")
		}
		options[plan.ValuePrefix+name] = text
	}
	if err := plan.SetOptions(job, options); err != nil {
		return fault.New(fault.InvalidRequest, "--%w", err)
	}
	return nil
}

// number is a flag's value that may be negative, which kong would take for another flag.
type number string

// Decode implements kong.MapperValue.
func (n *number) Decode(ctx *kong.DecodeContext) error {
	text, _ := ctx.Scan.Pop().Value.(string)
	if text == "" {
		return errors.New("it needs a number")
	}
	*n = number(text)
	return nil
}

// fieldName is the value of --field. Of a flag that is repeated kong keeps the last value, and
// one of two fields would be left unsigned in silence.
type fieldName string

// Decode implements kong.MapperValue.
func (f *fieldName) Decode(ctx *kong.DecodeContext) error {
	var name string
	if err := ctx.Scan.PopValueInto("name", &name); err != nil {
		return err
	}
	if *f != "" && string(*f) != name {
		return fmt.Errorf("a signature fills one field: sign %q, and then sign that output with --field %q", string(*f), name)
	}
	*f = fieldName(name)
	return nil
}
