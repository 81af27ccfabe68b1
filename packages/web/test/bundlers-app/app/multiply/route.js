import { multiply } from '../../work.js';

export async function POST(request) {
  return Response.json(await multiply(await request.json()));
}
