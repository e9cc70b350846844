package pdf

// Rect is a rectangle, from its lower left corner to its upper right.
type Rect struct{ X0, Y0, X1, Y1 float64 }

// Rect returns a rectangle, whichever two corners it was given by.
func (v Value) Rect() Rect {
	return Between(v.Index(0).Float(), v.Index(1).Float(), v.Index(2).Float(), v.Index(3).Float())
}

// Between returns the rectangle that has two points as opposite corners.
func Between(x0, y0, x1, y1 float64) Rect {
	return Rect{min(x0, x1), min(y0, y1), max(x0, x1), max(y0, y1)}
}

// Width returns the rectangle's extent along x.
func (r Rect) Width() float64 { return r.X1 - r.X0 }

// Height returns the rectangle's extent along y.
func (r Rect) Height() float64 { return r.Y1 - r.Y0 }

// Empty reports whether the rectangle has no area.
func (r Rect) Empty() bool { return r.X0 >= r.X1 || r.Y0 >= r.Y1 }

// Intersect returns the part that two rectangles share. It is empty if they share none.
func (r Rect) Intersect(s Rect) Rect {
	return Rect{max(r.X0, s.X0), max(r.Y0, s.Y0), min(r.X1, s.X1), min(r.Y1, s.Y1)}
}

// Overlaps reports whether two rectangles share some area.
func (r Rect) Overlaps(s Rect) bool { return !r.Intersect(s).Empty() }

// Union returns the smallest rectangle that holds both.
func (r Rect) Union(s Rect) Rect {
	return Rect{min(r.X0, s.X0), min(r.Y0, s.Y0), max(r.X1, s.X1), max(r.Y1, s.Y1)}
}

// Grow returns the rectangle with a margin on every side.
func (r Rect) Grow(margin float64) Rect {
	return Rect{r.X0 - margin, r.Y0 - margin, r.X1 + margin, r.Y1 + margin}
}

// Array returns the rectangle as an object.
func (r Rect) Array() Array { return Array{r.X0, r.Y0, r.X1, r.Y1} }
