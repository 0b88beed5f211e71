package cli

import (
	"encoding/json"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/interlock-net/interlock/internal/textfile"
)

// These bound what is printed for people. JSON is never cut short.
const (
	maxShown  = 10
	maxListed = 6
	maxHops   = 24
)

func addJSONFlag(cmd *cobra.Command) *bool {
	return cmd.Flags().Bool("json", false, "print one JSON object")
}

// addLimitFlag adds --limit. Give its value to [shown].
func addLimitFlag(cmd *cobra.Command, what string) *uint {
	return cmd.Flags().Uint("limit", maxShown, "show at most `N` "+what+"; 0 shows all, as --json always does")
}

// shown returns the items that a limit lets through.
func shown[T any](items []T, limit uint) []T {
	if limit == 0 || uint(len(items)) <= limit {
		return items
	}
	return items[:limit]
}

func printOmitted(cmd *cobra.Command, omitted int) {
	if omitted > 0 {
		printf(cmd, "\n... and %s more: --limit 0 shows all\n", thousands(omitted))
	}
}

func printJSON(cmd *cobra.Command, value any) error {
	encoder := json.NewEncoder(cmd.OutOrStdout())
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", "  ")
	return encoder.Encode(value)
}

// printf writes to standard output, with control characters in its string arguments made harmless.
// A failed write is reported when the command ends.
func printf(cmd *cobra.Command, layout string, args ...any) {
	_, _ = fmt.Fprintf(cmd.OutOrStdout(), layout, printable(args)...)
}

// note tells the user something beside the result, on standard error.
func note(cmd *cobra.Command, layout string, args ...any) {
	_, _ = fmt.Fprintf(cmd.ErrOrStderr(), "note: "+layout+"\n", printable(args)...)
}

func printable(args []any) []any {
	safe := make([]any, len(args))
	for i, arg := range args {
		if text, ok := arg.(string); ok {
			arg = textfile.Printable(text)
		}
		safe[i] = arg
	}
	return safe
}

// nonNil makes an empty list [] in JSON, and not null.
func nonNil[T any](items []T) []T {
	if items == nil {
		return []T{}
	}
	return items
}

func thousands(n int) string {
	digits := strconv.Itoa(n)
	for i := len(digits) - 3; i > 0 && digits[i-1] != '-'; i -= 3 {
		digits = digits[:i] + "," + digits[i:]
	}
	return digits
}

// counted returns "1 rule" or "1,200 rules".
func counted(n int, noun string) string {
	switch {
	case n == 1:
	case strings.HasSuffix(noun, "cy"):
		noun = strings.TrimSuffix(noun, "y") + "ies"
	case strings.HasSuffix(noun, "s"):
		noun += "es"
	default:
		noun += "s"
	}
	return thousands(n) + " " + noun
}

// someOf lists the first few items, and counts the rest.
func someOf[T any](items []T) string {
	var parts []string
	for _, item := range shown(items, maxListed) {
		parts = append(parts, fmt.Sprint(item))
	}
	if len(items) > len(parts) {
		return strings.Join(parts, ", ") + " and " + thousands(len(items)-len(parts)) + " more"
	}
	return strings.Join(parts, ", ")
}
