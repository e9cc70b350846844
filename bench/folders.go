package main

import (
	"context"
	"crypto/sha256"
	"os"
	"path/filepath"
	"runtime"
	"time"

	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/durable"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

const folderWork = "100 KB PDFs, PS256, folder to folder, whole stack"

// startFolderWorker adds a worker that has its documents, staging and log in folders, as that of
// worker serve has. It returns the trials that sign so many files of a folder there, by profile.
func (b *bench) startFolderWorker(ctx context.Context, folder string, count int) (pid, func(profile string) trial, error) {
	configFile, err := b.writeConfig(func(c *config.Config) {
		c.Folders = []string{b.files()}
		c.Audit.Location = store.FileRef(filepath.Join(b.dir, "folder-log")).Join("").String()
		c.Staging = store.FileRef(filepath.Join(b.dir, "folder-staging")).Join("").String()
		c.Redis.URL += "/1" // another log needs another database
	})
	if err != nil {
		return 0, nil, err
	}
	worker, err := b.launchWorker(ctx, configFile)
	if err != nil {
		return 0, nil, err
	}
	_, err = b.enqueue(ctx, 1, "sign", filepath.Join(folder, fileName(0)), "--to", b.freshFolder(), "--config", configFile)
	return worker, func(profile string) trial {
		return func() (float64, error) {
			run, err := b.enqueue(ctx, count, "sign", folder, "--to", b.freshFolder(), "--profile", profile, "--config", configFile)
			return run.rate(), err
		}
	}, err
}

func (b *bench) folderStore(ctx context.Context) ([]figure, error) {
	folder, count, err := b.fillFolder(usualPDFs, 3000)
	if err != nil {
		return nil, err
	}
	worker, signingWith, err := b.startFolderWorker(ctx, folder, count)
	if err != nil {
		return nil, err
	}
	bare, err := b.bareFolderLoop(ctx, folder, count)
	if err != nil {
		return nil, err
	}
	var ourCosts, bareCosts costs
	ours := ourCosts.of("100 KB PDF in a folder", count, signingWith("default"), cpuOf("the worker, SoftHSM included", worker), cpuOf("Redis", b.redisPID), b.enqueueMeter())
	bare = bareCosts.of("100 KB PDF in the bare loop over a folder", count, bare, cpuOf("the loop, SoftHSM included", pid(os.Getpid())))
	unused := testpki.Root("Root").Issue("Signer", signing.ES256) // pyHanko takes the token's key
	pyHanko := func(task string) trial {
		return b.peer(ctx, task, runtime.NumCPU(), unused, usualPDFs.document(0), func(pdf []byte) error { return b.checkPDF(ctx, pdf) })
	}
	rates, err := b.interleave(9, ours, bare, pyHanko("pyhanko-token"), signingWith("es256"), pyHanko("pyhanko-token-p256"))
	if err != nil {
		return nil, err
	}
	figures := []figure{
		{Work: folderWork, Unit: perSecond, Ours: rates[0], Beside: "the bare loop", Theirs: rates[1], AtLeast: 0.8},
		{Work: folderWork, Unit: perSecond, Ours: rates[0], Beside: "pyHanko in memory, the same token", Theirs: rates[2], AtLeast: 10},
		{
			Work: "100 KB PDFs, P-256, folder to folder, whole stack", Unit: perSecond, Ours: rates[3],
			Beside: "pyHanko in memory, the same token", Theirs: rates[4], AtLeast: 10,
		},
	}
	return append(append(figures, ourCosts...), bareCosts...), nil
}

// bareFolderLoop is a trial of the least that signing from folder to folder can be: a read, SHA-256,
// C_Sign and a write, of which the bytes and the name are synced.
func (b *bench) bareFolderLoop(ctx context.Context, folder string, count int) (trial, error) {
	sign, err := b.bareSigner(ctx, b.config.Tokens["dev"].Module, defaultSessions)
	return func() (float64, error) {
		to, began := b.freshFolder(), time.Now()
		if err := os.Mkdir(to, 0o700); err != nil {
			return 0, err
		}
		err := inParallel(ctx, 24+2*defaultSessions, count, func(n int) error {
			data, err := os.ReadFile(filepath.Join(folder, fileName(n)))
			if err != nil {
				return err
			}
			if err := sign(sha256.Sum256(data)); err != nil {
				return err
			}
			if err := durable.Create(filepath.Join(to, fileName(n)), data, 0o600); err != nil {
				return err
			}
			return durable.SyncDir(to)
		})
		return float64(count) / time.Since(began).Seconds(), err
	}, err
}
