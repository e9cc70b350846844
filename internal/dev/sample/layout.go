package sample

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"time"
)

const (
	left, right = 56, 539
	rowHeight   = 24

	ink    = "0.13 0.16 0.2"
	muted  = "0.42 0.46 0.52"
	accent = "0.09 0.27 0.45"
	shade  = "0.95 0.96 0.98"
	white  = "1 1 1"
)

// layout draws an invoice's pages in turn, and carries the total from one to the next.
type layout struct {
	invoice Invoice
	pages   int
	random  *rand.Rand
	cents   int64
	content []byte
}

func newLayout(inv Invoice, pages int) *layout {
	return &layout{invoice: inv, pages: pages, random: rand.New(rand.NewPCG(uint64(inv.Number), 0))}
}

// page returns a page's content stream, which is valid until the next call.
func (l *layout) page(number int) []byte {
	l.content = l.content[:0]
	l.heading()
	y := l.lines(566)
	if number < l.pages {
		l.sum(y-8, "R", "Carried forward", l.cents)
	} else {
		tax := (l.cents*20 + 50) / 100
		l.sum(y-8, "R", "Net amount", l.cents)
		l.sum(y-28, "R", "VAT at 20%", tax)
		l.box(accent, 350, y-39, right-350, 1)
		l.sum(y-56, "B", "Total due in EUR", l.cents+tax)
	}
	l.text("R", 8, muted, left, 30, fmt.Sprintf("A sample, not a demand for payment.   Page %d of %d", number, l.pages))
	return l.content
}

func (l *layout) heading() {
	issued := time.Date(2026, time.January, 1+l.random.IntN(365), 0, 0, 0, 0, time.UTC)
	l.box(accent, 0, 742, 595, 100)
	l.text("B", 22, white, left, 788, "Example Supplies")
	l.text("R", 10, white, left, 770, "Paper, packaging and office goods")
	l.text("B", 22, white, 448, 788, "INVOICE")
	l.text("R", 10, white, 448, 770, l.invoice.name())

	l.text("B", 8, muted, left, 700, "BILLED TO")
	for i, line := range []string{"Example Customer", "Accounts Payable", "1 Example Street", "00000 Example City"} {
		l.text("R", 11, ink, left, 682-15*i, line)
	}
	for i, fact := range [][2]string{
		{"ISSUED", issued.Format(time.DateOnly)},
		{"DUE", issued.AddDate(0, 0, 30).Format(time.DateOnly)},
		{"ORDER", fmt.Sprintf("PO-%05d", l.random.IntN(100_000))},
	} {
		l.text("B", 8, muted, 380, 700-20*i, fact[0])
		l.text("R", 11, ink, 448, 700-20*i, fact[1])
	}
}

// lines draws the table of goods, and returns the y position of the row after it.
func (l *layout) lines(y int) int {
	goods := []string{
		"Copy paper A4, box of 2,500 sheets", "Window envelopes DL, box of 500", "Shipping cartons, pack of 25",
		"Toner cartridge, black", "Archive boxes, pack of 10", "Thermal labels, roll of 1,000", "Packing tape, 6 rolls",
		"Ring binders, pack of 12", "Desk lamp", "Whiteboard markers, set of 8", "Stretch film, 300 m", "Delivery and handling",
	}
	l.text("B", 8, muted, left+8, y+rowHeight, "DESCRIPTION")
	l.text("B", 8, muted, 328, y+rowHeight, "QUANTITY")
	l.text("B", 8, muted, 403, y+rowHeight, "UNIT PRICE")
	l.text("B", 8, muted, 496, y+rowHeight, "AMOUNT")
	l.box(accent, left, y+16, right-left, 1)
	for row, item := range l.random.Perm(len(goods))[:6+l.random.IntN(6)] {
		if row%2 == 1 {
			l.box(shade, left, y-8, right-left, rowHeight)
		}
		quantity := 1 + l.random.Int64N(40)
		price := 250 + l.random.Int64N(9000)
		l.cents += quantity * price
		l.text("R", 10, ink, left+8, y, goods[item])
		l.figure("R", 369, y, fmt.Sprint(quantity))
		l.figure("R", 449, y, money(price))
		l.figure("R", right-8, y, money(quantity*price))
		y -= rowHeight
	}
	return y
}

func (l *layout) sum(y int, font, label string, cents int64) {
	l.text(font, 10, ink, 358, y, label)
	l.figure(font, right-8, y, money(cents))
}

// figure right-aligns a number at x. Helvetica's digits are 0.556 em wide, and its comma and period half of that.
func (l *layout) figure(font string, x, y int, number string) {
	halves := 2*len(number) - strings.Count(number, ",") - strings.Count(number, ".")
	l.content = fmt.Appendf(l.content, "BT %s rg /%s 10 Tf %.2f %d Td (%s) Tj ET\n", ink, font, float64(x)-2.78*float64(halves), y, number)
}

func (l *layout) text(font string, size int, colour string, x, y int, text string) {
	l.content = fmt.Appendf(l.content, "BT %s rg /%s %d Tf %d %d Td (%s) Tj ET\n", colour, font, size, x, y, text)
}

func (l *layout) box(colour string, x, y, width, height int) {
	l.content = fmt.Appendf(l.content, "%s rg %d %d %d %d re f\n", colour, x, y, width, height)
}

// money formats cents as in "1,234.50".
func money(cents int64) string {
	text := fmt.Sprintf("%d.%02d", cents/100, cents%100)
	for i := len(text) - 6; i > 0; i -= 3 {
		text = text[:i] + "," + text[i:]
	}
	return text
}
