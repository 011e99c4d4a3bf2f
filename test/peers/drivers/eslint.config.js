// test/lint-drivers runs ESLint from the root of the repository, where these patterns start.
'use strict';

const js = require('@eslint/js');
const globals = require('globals');

module.exports = [
  js.configs.recommended,
  { files: ['test/**/*.js'], languageOptions: { sourceType: 'commonjs', globals: globals.node } },
  { files: ['internal/admin/page/*.js'], languageOptions: { globals: globals.browser } },
];
