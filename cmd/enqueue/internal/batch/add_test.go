package batch

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/signmill/signmill/tasks"
)

func TestAChunkWaitsOnlyBrieflyToFill(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		jobs := make(chan tasks.Job)
		go func() {
			defer close(jobs)
			for i := range chunkSize + 5 {
				if i == chunkSize+3 {
					time.Sleep(time.Minute) // a slow upload
				}
				jobs <- tasks.Job{}
			}
		}()
		var sizes []int
		for first := range jobs {
			sizes = append(sizes, len(fillChunk(first, jobs)))
		}
		if !slices.Equal(sizes, []int{chunkSize, 3, 2}) {
			t.Errorf("the chunks have %v jobs", sizes)
		}
	})
}
