package config

import "github.com/signmill/signmill/formats"

// Options returns the profile's settings for each format.
func (p *Profile) Options() formats.Options {
	return formats.Options{PDF: p.PDF, XML: p.XML, CAdES: p.CAdES, JWS: p.JWS, Pack: p.Pack}
}
