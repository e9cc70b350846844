package worker

import (
	"bytes"
	"context"
	"crypto"
	"fmt"
	"io"
	"maps"
	"reflect"
	"slices"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/config/secret"
	"github.com/signmill/signmill/internal/keys"
	"github.com/signmill/signmill/internal/pki/cms"
	"github.com/signmill/signmill/internal/plan"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/tasks"
)

// trial tries out the parts of a config that a reload can change. It takes the steps of a job, so
// that it cannot drift from what jobs do. Both [Check] and [Worker.Reload] run one.
type trial struct {
	*setup
	queue  *queue.Queue   // nil if Redis cannot be used
	before *config.Config // the config in force, during a reload
	report func(Finding)

	throwaway throwawayKeys
	tried     map[string]bool // long-term levels, by format and level; a timestamp may cost money
	failing   bool            // a timestamp authority has failed, or its status cannot be had
}

// levels lists the levels in rising order.
var levels = []formats.Level{formats.BB, formats.BT, formats.BLT, formats.BLTA}

// highestLevel returns the highest level that a profile or a schedule demands.
func highestLevel(cfg *config.Config) formats.Level {
	highest := formats.BB
	raise := func(level formats.Level) {
		if !highest.Includes(level) {
			highest = level
		}
	}
	for _, profile := range cfg.Profiles {
		raise(profile.Level)
	}
	for _, schedule := range cfg.Schedules {
		raise(schedule.Level)
	}
	return highest
}

// tryAuthorities asks each timestamp authority for a token, and for the validation data of that token.
func (t *trial) tryAuthorities(ctx context.Context) {
	needStatus := highestLevel(t.config).Includes(formats.BLT)
	for i, authority := range t.config.Timestamps {
		if t.knownGood(authority, needStatus) {
			continue
		}
		f := Finding{Subject: fmt.Sprintf("timestamps[%d]", i), Detail: "gave a valid timestamp"}
		token, err := t.timestampFrom(ctx, authority)
		if err != nil {
			f.Err = err
		} else if err := t.collectFor(ctx, token); err != nil && needStatus {
			f.Err = fmt.Errorf("its timestamps cannot reach level B-LT: %w", err)
		} else if err != nil {
			f.Warning = fmt.Sprintf("its timestamps cannot reach level B-LT, nor can evidence records be renewed: %v", err)
		}
		t.failing = t.failing || f.Err != nil || f.Warning != ""
		t.report(f)
	}
}

// knownGood reports whether a reload asks nothing new of an authority. One that is in use already
// is not tried again, so that its outage cannot block the reload that adds a second one.
func (t *trial) knownGood(authority config.TimestampAuthority, needStatus bool) bool {
	old := t.before
	if old == nil || !slices.Contains(old.Timestamps, authority) {
		return false
	}
	sameReach := slices.Equal(old.AllowHosts, t.config.AllowHosts) && reflect.DeepEqual(old.Revocation, t.config.Revocation)
	return !needStatus || sameReach && highestLevel(old).Includes(formats.BLT)
}

func (t *trial) timestampFrom(ctx context.Context, authority config.TimestampAuthority) ([]byte, error) {
	client, err := timestampOptions(t.config, t.queue, t.collector).NewClient(authority)
	if err != nil {
		return nil, err
	}
	return client.Timestamp(ctx, crypto.SHA256, make([]byte, crypto.SHA256.Size()))
}

func (t *trial) collectFor(ctx context.Context, token []byte) error {
	stamp := cms.Timestamp(token, nil)
	if stamp.Err != nil {
		return stamp.Err
	}
	_, err := t.collector.Collect(ctx, stamp.Certificate, stamp.Certificates)
	return err
}

// tryProfile signs a sample in each of a profile's formats, and then at each of its levels.
func (t *trial) tryProfile(ctx context.Context, name string, key *keys.Key) error {
	profile, chain := t.config.Profiles[name], key.Certified().Chain
	signer, err := t.throwaway.signerLike(chain[0], profile.Algorithm)
	if err != nil {
		return err
	}
	usable, err := t.tryFormats(ctx, name, signer)
	if err != nil {
		return err
	}
	if profile.Level.Includes(formats.BLT) {
		if _, err := t.collector.Collect(ctx, chain[0], chain); err != nil {
			return fmt.Errorf("validation data for the signer: %w", err)
		}
	}
	if t.timestamper == nil || t.failing { // what is wrong with an authority has been reported
		return nil
	}
	for _, level := range levels[1:] {
		i := slices.IndexFunc(usable, func(f catalog.Format) bool { return f.Highest.Includes(level) })
		// A job may ask for more than its profile's level. A reload spends no timestamps on that.
		optional := level != profile.Level
		if i < 0 || !level.Includes(profile.Level) || optional && t.before != nil {
			continue
		}
		pair := usable[i].Name + " at " + string(level)
		if t.tried[pair] {
			continue
		}
		t.tried[pair] = true
		err := t.signSample(ctx, name, usable[i], level, signer)
		if err != nil && !optional {
			return fmt.Errorf("%s: %w", pair, err)
		}
		if err != nil {
			t.report(Finding{Subject: "profile " + name, Warning: fmt.Sprintf("a job that asks for %s would not succeed: %v", pair, err)})
		}
	}
	return nil
}

// tryFormats signs a sample without timestamps in each format that the profile may use, and
// returns those formats. A profile that lists none is free to have some that its level or its
// algorithm rules out.
func (t *trial) tryFormats(ctx context.Context, name string, signer *signing.Signer) (usable []catalog.Format, err error) {
	profile := t.config.Profiles[name]
	names, listed := profile.Formats, len(profile.Formats) > 0
	if !listed {
		names = formats.Names()
	}
	var refusal error
	for _, formatName := range names {
		format, err := catalog.Named(formatName)
		if err != nil {
			return nil, err
		}
		if format.Sign == nil && format.Folder == nil {
			continue
		}
		err = t.signSample(ctx, name, format, formats.BB, signer)
		code := fault.CodeOf(err)
		switch {
		case err == nil:
			usable = append(usable, format)
		case code == fault.UnsupportedDocument || code == fault.DisallowedAlgorithm:
			refusal = fmt.Errorf("%s: %w", format.Name, err)
		default:
			return nil, fmt.Errorf("%s: %w", format.Name, err)
		}
	}
	if len(usable) == 0 {
		return nil, refusal
	}
	if listed && refusal != nil {
		t.report(Finding{Subject: "profile " + name, Warning: fmt.Sprintf("it lists a format that it cannot sign: %v", refusal)})
	}
	return usable, nil
}

// signSample plans a job for a profile and has the format sign, as an attempt does. The output is
// thrown away.
func (t *trial) signSample(ctx context.Context, profile string, format catalog.Format, level formats.Level, signer *signing.Signer) error {
	p := plan.ForProfile(t.config, profile, "sample")
	if err := p.Permits(format); err != nil {
		return err
	}
	// A command or a prompt may give each document a password of its own, and has none for this one.
	if password := p.Settings.PDFPassword; password.Command != "" || password.Prompt {
		settings := *p.Settings
		settings.PDFPassword = secret.Source{}
		p.Settings = &settings
	}
	opts, err := p.Options(ctx, format)
	if err != nil {
		return err
	}
	opts.Level = level
	fitToSample(&opts)
	if err := t.equip(&opts); err != nil {
		return err
	}
	if format.Folder != nil {
		_, err = format.Folder.Sign(ctx, io.Discard, sampleFiles{}, signer, opts)
		return err
	}
	_, err = format.Sign(ctx, io.Discard, bytes.NewReader(sampleDocument(format.Name)), signer, opts)
	return err
}

// trySchedules plans the job that each schedule would submit, and looks for its buckets.
func (t *trial) trySchedules(ctx context.Context, s store.Store) {
	for _, name := range slices.Sorted(maps.Keys(t.config.Schedules)) {
		schedule := t.config.Schedules[name]
		next := schedule.Next(time.Now())
		t.report(Finding{
			Subject: "schedule " + name,
			Detail:  "next runs at " + next.Format(time.RFC3339),
			Warning: schedule.Warning(),
			Err:     t.trySchedule(ctx, s, scheduledJob(name, schedule, next)),
		})
	}
}

func (t *trial) trySchedule(ctx context.Context, s store.Store, job tasks.Job) error {
	if err := plan.CheckPrefix(t.config, job); err != nil {
		return err
	}
	for _, setting := range []struct{ key, url string }{{"source", job.Source}, {"to", job.To}} {
		folder, err := config.Folder(setting.url)
		if err != nil {
			return err
		}
		if err := s.Check(ctx, folder); err != nil {
			return fmt.Errorf("its %s: %w", setting.key, err)
		}
	}
	return nil
}
