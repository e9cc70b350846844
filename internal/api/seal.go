package api

import (
	"maps"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/plan"
	"github.com/signmill/signmill/tasks"
)

// Seal is a tasks.Seal in a JSON body.
type Seal struct {
	Page   int               `json:"page,omitempty" doc:"From 1, or from -1 for the last."`
	Corner string            `json:"corner,omitempty" enum:"bottom-right,bottom-left,top-right,top-left"`
	X      *float64          `json:"x,omitempty" doc:"In points: from the corner's side, or to the right of the anchor."`
	Y      *float64          `json:"y,omitempty" doc:"In points: from the corner's top or bottom, or up from the anchor."`
	Anchor string            `json:"anchor,omitempty" maxLength:"500" doc:"Text in the PDF at which the seal is placed."`
	Values map[string]string `json:"values,omitempty" maxProperties:"20" doc:"For the placeholders in the seal's text."`
}

// SealQuery is a [Seal] in a query. Its numbers are strings, so that zero differs from an absent value.
type SealQuery struct {
	Page   string            `query:"page" pattern:"^-?[1-9][0-9]{0,8}$" doc:"The visible seal's page, from 1, or from -1 for the last."`
	Corner string            `query:"corner" enum:"bottom-right,bottom-left,top-right,top-left"`
	X      string            `query:"x" pattern:"^-?[0-9]{1,9}([.,][0-9]{1,20})?$" doc:"In points: from the corner's side, or to the right of the anchor."`
	Y      string            `query:"y" pattern:"^-?[0-9]{1,9}([.,][0-9]{1,20})?$" doc:"In points: from the corner's top or bottom, or up from the anchor."`
	Anchor string            `query:"anchor" maxLength:"500" doc:"Text in the PDF at which the seal is placed."`
	Values map[string]string `query:"values,deepObject" doc:"For the placeholders in the seal's text, each as values[NAME]=TEXT."`
}

// seal returns nil if the query has no part of one.
func (q SealQuery) seal() (*Seal, error) {
	options := map[string]string{"page": q.Page, "corner": q.Corner, "x": q.X, "y": q.Y, "anchor": q.Anchor}
	maps.DeleteFunc(options, func(_, text string) bool { return text == "" })
	for name, text := range q.Values {
		options[plan.ValuePrefix+name] = text
	}
	var job tasks.Job
	if err := plan.SetOptions(&job, options); err != nil {
		return nil, fault.New(fault.InvalidRequest, "query.%w", err)
	}
	return (*Seal)(job.Seal), nil
}
