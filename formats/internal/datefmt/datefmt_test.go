package datefmt_test

import (
	"strings"
	"testing"
	"time"

	"github.com/signmill/signmill/formats/internal/datefmt"
)

func TestFormat(t *testing.T) {
	at := time.Date(2031, 3, 7, 16, 5, 9, 0, time.FixedZone("CET", 3600))
	for pattern, want := range map[string]string{
		"": "2031-03-07", "DD.MM.YYYY": "07.03.2031", "M/d/yy h:mm A z": "3/7/31 4:05 PM CET", "YYYY年M月D日": "2031年3月7日",
		"D MMMM YYYY 'at' HH:mm:ss Z": "7 March 2031 at 16:05:09 +01:00", "%d/%m/%Y 100%%": "07/03/2031 100%", "02.01.2006": "07.03.2031",
	} {
		if got, err := datefmt.Format(at, pattern); err != nil || got != want {
			t.Errorf("%q gives %q, %v; want %q", pattern, got, err, want)
		}
	}
	for pattern, cause := range map[string]string{"dd.mm.yyyy": "the month is MM", "TT.MM.JJJJ": `"TT"`, "%Q": "%Q", "%": "%", "1.2": "no part"} {
		if _, err := datefmt.Format(at, pattern); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%q gives %v, want %q", pattern, err, cause)
		}
	}
}
