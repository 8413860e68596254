import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: ["**/target"] },
  js.configs.recommended,
  { files: ["src/**/*.js", "tests/**/*.js"], languageOptions: { globals: globals.browser } },
  { files: ["benches/**/*.mjs", "tests/**/*.js"], languageOptions: { globals: globals.node } },
];
