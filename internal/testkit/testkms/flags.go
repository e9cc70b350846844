package testkms

import (
	"fmt"

	"go.yaml.in/yaml/v3"

	"github.com/signmill/signmill/internal/testkit/must"
)

// Flags spells out a fake's settings as a user would type them for "worker init".
func Flags(fake Fake) []string {
	var settings map[string]any
	must.Do(yaml.Unmarshal(must.Get(yaml.Marshal(fake.Token())), &settings))
	delete(settings, "provider") // the URI names it
	return flatten("", settings)
}

func flatten(prefix string, settings map[string]any) (flags []string) {
	for name, value := range settings {
		if inner, ok := value.(map[string]any); ok {
			flags = append(flags, flatten(prefix+name+".", inner)...)
		} else {
			flags = append(flags, "--set", fmt.Sprintf("%s%s=%v", prefix, name, value))
		}
	}
	return flags
}
