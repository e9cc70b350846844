package main

import "context"

// redisCost signs small documents with P-256, so that Redis is as busy as these cores can make it.
func (b *bench) redisCost(ctx context.Context) ([]figure, error) {
	count, err := b.fill(ctx, smallPDFs, 10_000)
	if err != nil {
		return nil, err
	}
	if _, err := b.startWorker(ctx); err != nil {
		return nil, err
	}
	var spent costs
	_, err = b.interleave(2, spent.of("Redis, for each job", count, b.signing(ctx, smallPDFs, count, "--profile", "es256"),
		b.redisMeter(ctx, "commands, those in scripts included", "", "total_commands_processed"),
		b.redisMeter(ctx, "memory until the retention ends", " bytes", "used_memory"),
		cpuOf("Redis", b.redisPID)))
	if err != nil {
		return nil, err
	}
	commands, memory, cpu := spent[0], spent[1], spent[2]
	commands.AtMost = 25
	memory.AtMost = 1000
	rate := figure{Work: "Jobs for each second of Redis's CPU time", AtLeast: 5000}
	for _, milliseconds := range cpu.Ours {
		rate.Ours = append(rate.Ours, 1000/milliseconds)
	}
	return []figure{commands, memory, rate}, nil
}
