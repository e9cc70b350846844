package config

import (
	"slices"
	"strings"
	"time"
	_ "time/tzdata" // a container may have no zones of its own

	"github.com/robfig/cron/v3"

	"github.com/signmill/signmill/formats"
)

// Archive holds the settings of evidence records.
type Archive struct {
	RenewBefore time.Duration `yaml:"renew_before,omitempty"` // how long before its timestamp's certificate expires
	WriteOnce   []string      `yaml:"write_once,omitempty"`   // prefixes where a changed or missing object fails the run
}

// Schedule is work that workers submit by themselves.
type Schedule struct {
	Cron      string        `yaml:"cron"`           // five fields, or such as @daily or "@every 10m"
	Zone      string        `yaml:"zone,omitempty"` // such as Europe/Berlin; UTC by default
	Operation string        `yaml:"operation"`      // archive, sign or extend
	Source    string        `yaml:"source"`
	To        string        `yaml:"to"` // {date} stands for the day of the run
	Tenant    string        `yaml:"tenant,omitempty"`
	Profile   string        `yaml:"profile,omitempty"`
	Format    string        `yaml:"format,omitempty"`
	Level     formats.Level `yaml:"level,omitempty"`
	Hash      string        `yaml:"hash,omitempty"`
	Overwrite bool          `yaml:"overwrite,omitempty"` // replace the output of a source that has changed

	ticks cron.Schedule
	zone  *time.Location
}

// Next returns the first tick after t, in the schedule's zone. A time of day that the clocks
// skip falls due when they have jumped, and one that they repeat falls due once.
func (s *Schedule) Next(t time.Time) time.Time {
	if _, fixed := s.ticks.(cron.ConstantDelaySchedule); fixed {
		return s.ticks.Next(t).In(s.zone)
	}
	// Ticks are found on a wall clock that has no jumps, and then placed in the zone.
	wall := rezone(t.In(s.zone), time.UTC)
	for {
		wall = s.ticks.Next(wall)
		if next := rezone(wall, s.zone); next.After(t) {
			return next
		}
	}
}

// rezone returns the time at which clocks in the zone show the same date and time as t.
func rezone(t time.Time, zone *time.Location) time.Time {
	return time.Date(t.Year(), t.Month(), t.Day(), t.Hour(), t.Minute(), t.Second(), 0, zone)
}

// Warning returns what is likely to surprise about the schedule, or "".
func (s *Schedule) Warning() string {
	if !strings.Contains(s.To, "{date}") {
		return ""
	}
	return "its to has {date}, so each day starts with no outputs, and all that is still in " + s.Source +
		" is done again; remove each source once it has its output, or leave out {date}"
}

// Hashes lists the hashes of evidence records.
func Hashes() []string { return []string{"sha256", "sha384", "sha512"} }

func (c *Config) validateSchedule(p *problems, key string, s *Schedule) {
	var err error
	s.zone, err = time.LoadLocation(s.Zone)
	p.unless(err == nil, key+".zone", "must be a time zone such as Europe/Berlin")
	if p.unless(!strings.Contains(s.Cron, "TZ="), key+".cron", "takes its time zone from zone") {
		s.ticks, err = cron.ParseStandard(s.Cron)
		if p.unless(err == nil, key+".cron", `must be like "30 2 * * *": %v`, err) {
			p.unless(!s.ticks.Next(time.Now()).IsZero(), key+".cron", "names a day that never comes")
		}
	}
	p.unless(slices.Contains([]string{"archive", "sign", "extend"}, s.Operation), key+".operation", "must be archive, sign or extend")
	p.unless(s.Source != "" && s.To != "", key, "needs source and to")
	p.prefixes(key+".source", s.Source)
	p.prefixes(key+".to", s.To)
	p.unless(s.Level == "" || s.Level.Valid(), key+".level", "must be B-B, B-T, B-LT or B-LTA")
	p.unless(s.Operation != "extend" || s.Level.Includes(formats.BT), key+".level", "must be B-T, B-LT or B-LTA")
	p.unless(slices.Contains(append(formats.Names(), "", formats.Auto), s.Format), key+".format", "must be auto or one of %v", formats.Names())
	p.unless(s.Hash == "" || slices.Contains(Hashes(), s.Hash), key+".hash", "must be one of %v", Hashes())
	p.unless(len(c.Timestamps) > 0 || s.Operation == "sign" && !s.Level.Includes(formats.BT), key, "needs an authority under timestamps")
	if s.Operation == "sign" {
		_, err := c.ProfileFor(s.Tenant, s.Profile)
		p.check(key+".profile", err)
	}
}
