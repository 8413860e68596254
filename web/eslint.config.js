import js from "@eslint/js";
import globals from "globals";

// The paths start at the repository's root, because the benchmarks have a script too.
export default [
  { ignores: ["**/target"] },
  js.configs.recommended,
  { files: ["web/page/*.js", "web/tests/*.js"], languageOptions: { globals: globals.browser } },
  { files: ["benches/**/*.mjs", "web/tests/*.js"], languageOptions: { globals: globals.node } },
];
