package ers

import (
	"context"
	"slices"

	"github.com/signmill/signmill/fault"
)

// Leaf is [Batch.Add] for more items than memory should hold: it returns the item's leaf and keeps
// nothing of it. Give the leaves to [Batch.AddSubtree] some thousands at a time, seal the batch, and
// give the same groups to [Batch.Subtree].
func (b *Batch) Leaf(ctx context.Context, item Item) ([]byte, error) {
	if b.token != nil {
		return nil, errSealed()
	}
	if err := b.check(item); err != nil {
		return nil, err
	}
	if item.Record != nil {
		if err := b.collect(ctx, item.Record); err != nil {
			return nil, err
		}
	}
	group, _, err := b.prepare(item)
	if err != nil {
		return nil, err
	}
	return leafOf(b.hash, group), nil
}

// AddSubtree takes in a group of leaves, and keeps only their root.
func (b *Batch) AddSubtree(leaves [][]byte) error {
	if b.token != nil {
		return errSealed()
	}
	if len(leaves) > 0 {
		b.leaves = append(b.leaves, newTree(b.hash, slices.Clone(leaves)).root())
	}
	return nil
}

// Subtree returns a sealed batch whose Record serves the items of a group that AddSubtree took in.
func (b *Batch) Subtree(leaves [][]byte) (*Batch, error) {
	if b.token == nil || len(leaves) == 0 {
		return nil, fault.New(fault.InvalidRequest, "the batch is not sealed, or the group is empty")
	}
	sub := *b
	sub.tree = newTree(b.hash, slices.Clone(leaves))
	partners, found := b.tree.partners(sub.tree.root())
	if !found {
		return nil, fault.New(fault.InvalidRequest, "the group is not one that was added to the batch")
	}
	sub.above = append(partners, b.above...)
	return &sub, nil
}

func errSealed() error { return fault.New(fault.InvalidRequest, "the batch is already sealed") }
