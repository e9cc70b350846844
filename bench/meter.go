package main

import (
	"context"
	"strconv"
)

// A meter reads a running total.
type meter struct {
	name, unit string
	read       func() float64
}

func cpuOf(name string, p pid) meter {
	return meter{"CPU in " + name, " ms", func() float64 { return p.cpu() * 1000 }}
}

func (b *bench) enqueueMeter() meter {
	return meter{"CPU in enqueue", " ms", func() float64 { return b.enqueueCPU * 1000 }}
}

func (b *bench) redisMeter(ctx context.Context, name, unit, counter string) meter {
	return meter{name, unit, func() float64 {
		text, _ := field(b.redis.Info(ctx).Val(), counter)
		value, _ := strconv.ParseFloat(text, 64)
		return value
	}}
}

type costs []figure

// of wraps a trial of count documents, to note what each meter rose by for one of them.
func (c *costs) of(kind string, count int, measure trial, meters ...meter) trial {
	for _, m := range meters {
		*c = append(*c, figure{Work: kind + ": " + m.name, Unit: m.unit})
	}
	return func() (float64, error) {
		before := make([]float64, len(meters))
		for i, m := range meters {
			before[i] = m.read()
		}
		value, err := measure()
		for i, m := range meters {
			(*c)[i].Ours = append((*c)[i].Ours, (m.read()-before[i])/float64(count))
		}
		return value, err
	}
}
