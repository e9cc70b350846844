package pdf

import (
	"iter"
	"math"
	"strconv"
	"strings"
)

// Value is an object with its references followed, and the place that it was read from.
type Value struct {
	Object Object
	Ref    Ref // zero for a direct object

	doc    *Document
	holder edit // the indirect object that is, or holds, this one
}

func (d *Document) value(o Object) Value { return Value{doc: d}.Resolve(o) }

// Resolve returns the value of an object that is part of v.
func (v Value) Resolve(o Object) Value {
	v.Ref = Ref{}
	for range 8 { // a reference may lead to another, or to itself
		ref, ok := o.(Ref)
		if !ok {
			v.Object = o
			return v
		}
		o = v.doc.load(ref.Num)
		v.Ref = ref
		v.holder = edit{ref, o}
	}
	return Value{doc: v.doc}
}

// IsNull reports whether the value is null or absent.
func (v Value) IsNull() bool { return v.Object == nil }

// IsStream reports whether the value is a stream.
func (v Value) IsStream() bool {
	_, ok := v.Object.(*Stream)
	return ok
}

// Dict returns a dictionary, or that of a stream.
func (v Value) Dict() Dict {
	if stream, ok := v.Object.(*Stream); ok {
		return stream.Dict
	}
	dict, _ := v.Object.(Dict)
	return dict
}

// Key returns an entry of a dictionary or stream.
func (v Value) Key(key Name) Value { return v.Resolve(v.Dict()[key]) }

// Array returns an array, with its references not followed.
func (v Value) Array() Array {
	array, _ := v.Object.(Array)
	return array
}

// Len returns the length of an array.
func (v Value) Len() int { return len(v.Array()) }

// Index returns an item of an array.
func (v Value) Index(i int) Value {
	if i < 0 || i >= v.Len() {
		return v.Resolve(nil)
	}
	return v.Resolve(v.Array()[i])
}

// Items visits the items of an array that are not null. Any other value counts as its own
// only item, as PDF allows in many places.
func (v Value) Items() iter.Seq[Value] {
	return func(yield func(Value) bool) {
		array, ok := v.Object.(Array)
		if !ok && !v.IsNull() {
			yield(v)
		}
		for _, o := range array {
			if item := v.Resolve(o); !item.IsNull() && !yield(item) {
				return
			}
		}
	}
}

// Name returns the value of a name.
func (v Value) Name() Name {
	name, _ := v.Object.(Name)
	return name
}

// Bytes returns the bytes of a string.
func (v Value) Bytes() []byte {
	s, _ := v.Object.(String)
	return []byte(s)
}

// Text returns a text string as UTF-8.
func (v Value) Text() string {
	if text, ok := v.Object.(Text); ok {
		return string(text)
	}
	s, _ := v.Object.(String)
	return decodeText(s)
}

// Int returns a number without its fraction.
func (v Value) Int() int64 {
	if n, ok := v.Object.(int64); ok {
		return n
	}
	return int64(v.Float())
}

// Float returns the value of a number.
func (v Value) Float() float64 {
	f, _ := v.Number()
	return f
}

// Number returns the value of a number that is well formed. Readers differ on any other.
func (v Value) Number() (f float64, ok bool) {
	switch n := v.Object.(type) {
	case int:
		return float64(n), true
	case int64:
		return float64(n), true
	case float64:
		return n, true
	case Real:
		f, err := strconv.ParseFloat(string(n), 64)
		if err == nil && math.Abs(f) < 1e15 && !strings.ContainsAny(string(n), "eE") { // PDF has no exponents
			return f, true
		}
	}
	return 0, false
}

// Inherited returns an entry of a page or field, or else of its nearest ancestor that has it.
func (v Value) Inherited(key Name) Value {
	for range maxDepth {
		if value := v.Key(key); !value.IsNull() || v.IsNull() {
			return value
		}
		v = v.Key("Parent")
	}
	return v.Resolve(nil)
}
